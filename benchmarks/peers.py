"""The strongest peers on the CPU: PyKeOps, librla, and the plain SVD of a small matrix."""

from functools import partial
from unittest import mock

import librla
import numpy as np
from pykeops.numpy import LazyTensor
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits

import gpucur
from benchmarks import datasets
from benchmarks.harness import race, table
from gpucur.fused.stationary import cpu


def without_numba(function):
    with mock.patch.object(cpu, "_numba_loops", return_value=None):
        return function()


def kernel_products():
    points, rows = datasets.casp()[0], []
    for n, square, dtype in [
        (8000, True, float),
        (16000, True, float),
        (16000, False, float),
        (16000, True, "f4"),
    ]:
        X = points[:n].astype(dtype)
        Y = X if square else points[n : 2 * n].astype(dtype)
        x = np.random.default_rng(0).standard_normal((n, 1)).astype(dtype)
        K = gpucur.KernelMatrix(X, None if square else Y, gamma=0.5)
        lazy = (-((LazyTensor(X[:, None]) - LazyTensor(Y[None])) ** 2).sum(-1) / 2).exp()
        ours = partial(K.__matmul__, x)
        times, results = race(
            {
                "PyKeOps": partial(lazy.__matmul__, x),
                "NumPy alone": partial(without_numba, ours),
                "with Numba": ours,
            },
            3,
        )
        right = np.exp(-cdist(X[:200], Y, "sqeuclidean") / 2) @ x
        for name, product in results.items():
            error = np.linalg.norm(product[:200] - right) / np.linalg.norm(right)
            case = f"{n}, {'square' if square else 'two sets'}, {X.dtype}"
            rows.append(
                [
                    case,
                    name,
                    1e9 * times[name] / n**2,
                    times["PyKeOps"] / times[name],
                    f"{error:.0e}",
                ]
            )
    table(
        "`K @ x`, RBF on CASP",
        ["points", "method", "ns an entry", "speed-up", "relative error"],
        rows,
    )


def small_matrices():
    rows, rng = [], np.random.default_rng(0)

    def slow_spectrum(m, n):
        U, V = (np.linalg.qr(rng.standard_normal((size, n)))[0] for size in (m, n))
        return (U / np.arange(1, n + 1)) @ V.T

    for name, A, rank in [
        ("digits", load_digits().data.copy(), 20),
        ("240 x 90", slow_spectrum(240, 90), 10),
        ("1200 x 1200", slow_spectrum(1200, 1200), 480),
    ]:
        times, results = race(
            {
                "svd": partial(np.linalg.svd, A, full_matrices=False),
                "cur": partial(gpucur.cur, A, rank, rng=0),
            },
            5 if rank > 100 else 101,
        )
        error = float(results["cur"].error(A) / np.linalg.norm(results["svd"].S[rank:]))
        rows.append([name, rank, 1e3 * times["cur"], times["cur"] / times["svd"], error])
    table(
        "The default CUR",
        ["matrix", "rank", "ms", "time over the thin SVD's", "error over the best"],
        rows,
    )


def columns():
    A, rank = datasets.decay(), 100
    G = np.random.default_rng(0).standard_normal((rank, len(A)))
    times, results = race(
        {
            "floor": lambda: (G @ A, G @ A),
            "`cur`": partial(gpucur.cur, A, rank, rng=0),
            "`interpolative`": partial(gpucur.interpolative, A, rank, rng=0),
            "librla": partial(librla.id_sketch, A, rank),
        }
    )
    _, order, T = results.pop("librla")
    errors = {"librla": np.linalg.norm(A[:, order[rank:]] - A[:, order[:rank]] @ T)}
    errors |= {name: f.error(A) for name, f in results.items() if name != "floor"}
    best = np.linalg.norm(1 / np.arange(rank + 1, 801))
    table(
        "The decay matrix at rank 100",
        ["method", "seconds", "over the floor", "speed-up over librla", "error over the best"],
        [
            [
                name,
                times[name],
                times[name] / times["floor"],
                times["librla"] / times[name],
                float(error / best),
            ]
            for name, error in errors.items()
        ],
    )


def single_precision():
    A = datasets.decay().astype(np.float32)
    G = np.random.default_rng(0).standard_normal((100, len(A)), np.float32)
    times, results = race(
        {"floor": lambda: (G @ A, G @ A), "cur": partial(gpucur.cur, A, 100, rng=0)}
    )
    error = float(results["cur"].error(A) / np.linalg.norm(1 / np.arange(101, 801)))
    table(
        "The same in float32",
        ["call", "seconds", "over the floor", "error over the best"],
        [["`cur` in float32", times["cur"], times["cur"] / times["floor"], error]],
    )


if __name__ == "__main__":
    small_matrices()
    columns()
    single_precision()
    kernel_products()

"""Nystrom against scikit-learn's: time, error, memory, and preconditioning."""

from functools import partial

import numpy as np
from scipy.sparse.linalg import cg
from sklearn.kernel_approximation import Nystroem

import gpucur
from benchmarks import datasets
from benchmarks.harness import chosen_backend, host, peak_bytes, race, table

GAMMA = 1 / 18
SHIFT = 1e-3


def ours(X, rank=None, **options):
    return gpucur.nystrom(gpucur.KernelMatrix(X, gamma=GAMMA), rank, rng=0, **options)


def theirs(rank, kind=Nystroem):
    return kind(gamma=GAMMA, n_components=rank, random_state=0)


def trace_error(factor):
    factor = host(factor)
    return 1 - float(np.einsum("ij,ij->", factor, factor, dtype=float)) / len(factor)


def against_scikit_learn(X, array):
    equal = trace_error(theirs(1000).fit_transform(X))
    given, single = array(X), array(X.astype(np.float32))
    times, factors = race(
        {
            "scikit-learn": lambda: theirs(1000).fit_transform(X),
            "`gpucur.sklearn.Nystroem`": lambda: theirs(
                1000, gpucur.sklearn.Nystroem
            ).fit_transform(X),
            "default": lambda: ours(given, 1000).factor,
            "default, at equal error": lambda: ours(given, tol=equal).factor,
            "default, float32": lambda: ours(single, 1000).factor,
            "`rpcholesky`": lambda: ours(given, 1000, method="rpcholesky").factor,
            "`pivoted_cholesky`": lambda: ours(given, 1000, method="pivoted_cholesky").factor,
        },
        3,
    )
    table(
        f"CASP kernel, {len(X)} points",
        ["method", "rank", "seconds", "speed-up", "relative trace error"],
        [
            [name, F.shape[1], times[name], times["scikit-learn"] / times[name], trace_error(F)]
            for name, F in factors.items()
        ],
    )


def a_million_points(array):
    rows = []
    for n in (100_000, 1_000_000):
        X = array(np.random.default_rng(0).standard_normal((n, 16), np.float32))
        times, errors = race({"": lambda X=X: ours(X, 500).trace_error}, 3)
        rows.append(
            [n, times[""], float(errors[""] / n), peak_bytes(partial(ours, X, 500)) / (4 * 500 * n)]
        )
    table(
        "Gaussian points, 16 features, rank 500, float32",
        ["points", "seconds", "relative trace error", "peak host memory over the factor"],
        rows,
    )


def landmarks():
    rows = []
    for name, (X, _) in datasets.point_sets():
        K = gpucur.KernelMatrix(X[:20_000])
        for rank in (50, 300):
            default, *others = (
                np.median([gpucur.nystrom(K, rank, method=m, rng=s).trace_error for s in range(5)])
                for m in ("auto", "rpcholesky", "uniform")
            )
            rows.append([name, rank, *(float(default / other) for other in others)])
    rows.append(["geometric mean", "", *np.exp(np.log([row[2:] for row in rows]).mean(0)).tolist()])
    table(
        "The default's trace error", ["points", "rank", "over `rpcholesky`", "over uniform"], rows
    )


def against_the_floor():
    X = np.random.default_rng(0).standard_normal((20_000, 16))
    F = ours(X, 1000).factor
    runs = {method: partial(ours, X, 1000, method=method) for method in ("rpcholesky", "auto")}
    times, results = race({"floor": lambda: F.T @ F, **runs}, 5)
    table(
        "Gaussian points, 20000 x 16, rank 1000",
        ["method", "seconds", "over `F.T @ F`", "relative trace error"],
        [[m, times[m], times[m] / times["floor"], trace_error(results[m].factor)] for m in runs],
    )


def transforms(X):
    models = {"scikit-learn": theirs(1000), "gpucur": theirs(1000, gpucur.sklearn.Nystroem)}
    times, factors = race({name: partial(m.fit(X).transform, X) for name, m in models.items()}, 3)
    table(
        "`Nystroem.transform` on CASP",
        ["library", "seconds", "speed-up", "relative trace error"],
        [[n, times[n], times["scikit-learn"] / times[n], trace_error(factors[n])] for n in models],
    )


def preconditioning(X, y):
    chosen = np.random.default_rng(0).permutation(len(X))[:5000]
    X, y = X[chosen], y[chosen] - y.mean()
    A = gpucur.KernelMatrix(X, gamma=GAMMA).to_dense() + SHIFT * np.eye(len(X))
    rows = []
    for rank in (None, 100, 300, 1000):
        steps = []
        M = rank and ours(X, rank).preconditioner(SHIFT)
        x, _ = cg(A, y, rtol=1e-8, M=M, callback=lambda _, steps=steps: steps.append(1))
        rows.append([rank or "none", len(steps), np.linalg.norm(A @ x - y) / np.linalg.norm(y)])
    table(
        "Conjugate gradients on 5000 points",
        ["preconditioner's rank", "iterations", "relative residual"],
        rows,
    )


if __name__ == "__main__":
    array = chosen_backend()
    a_million_points(array)
    against_the_floor()
    try:
        points, target = datasets.casp()
    except FileNotFoundError:
        print(f"Skipped CASP: it is not in {datasets.DATA}. Set GPUCUR_DATA.")
    else:
        against_scikit_learn(points, array)
        transforms(points)
        landmarks()
        preconditioning(points, target)

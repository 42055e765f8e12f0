"""`gpucur.linalg` and batched CUR against NumPy, scikit-learn and JAX."""

from functools import partial

import jax
import numpy as np
from sklearn.utils.extmath import randomized_svd

import gpucur
from benchmarks import datasets
from benchmarks.harness import chosen_backend, host, race, table

SHAPES = [(100_000, 100), (256, 512, 32), (2000, 50), (200, 20), (100, 100), (20, 10)]


def repeated(function, A, times):
    return [function(A) for _ in range(times)][-1]


def factorisations(array):
    rows = []
    for shape in SHAPES:
        A = np.random.default_rng(0).standard_normal(shape)
        calls = max(1, 200_000 // max(A.size, 1000))
        peers = {"qr": np.linalg.qr, "svd": partial(np.linalg.svd, full_matrices=False)}
        for name, peer in peers.items():
            ours = partial(repeated, getattr(gpucur.linalg, name), array(A), calls)
            times, results = race({"ours": ours, "peer": partial(repeated, peer, A, calls)}, 5)
            bases = [host(results[side][0]) for side in ("ours", "peer")]
            skew = [f"{np.abs(Q.mT @ Q - np.eye(shape[-1])).max():.0e}" for Q in bases]
            label = " x ".join(map(str, shape))
            rows.append(
                [name, label, 1e3 * times["ours"] / calls, times["peer"] / times["ours"], *skew]
            )
    header = ["function", "shape", "ms", "speed-up over NumPy", "loss of orthogonality", "NumPy's"]
    table("Gaussian matrices, float64", header, rows)


def randomized(array):
    A = datasets.decay()
    times, results = race(
        {
            "gpucur": partial(gpucur.linalg.randomized_svd, array(A), 100, rng=0),
            "scikit-learn": partial(randomized_svd, A, 100, random_state=0),
        },
        3,
    )
    best = np.linalg.norm(1 / np.arange(101, 801))
    rows = []
    for name, triplets in results.items():
        U, s, Vh = map(host, triplets)
        error = np.linalg.norm(A - (U * s) @ Vh) / best
        rows.append([name, times[name], times["scikit-learn"] / times[name], f"{error:.4f}"])
    table(
        "Randomized SVD of the decay matrix, rank 100",
        ["library", "seconds", "speed-up", "error over the best"],
        rows,
    )


def batches(array):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((1024, size, 64)))[0] for size in (128, 64))
    A = ((U / np.arange(1, 65)) @ V.mT).astype(np.float32)
    best = np.linalg.norm(1 / np.arange(9, 65))
    rows = []
    for name, given, wrap, svd in (
        ("eager", array(A), lambda function: function, partial(np.linalg.svd, A)),
        ("`jit`", (J := jax.numpy.asarray(A)), jax.jit, partial(jax.numpy.linalg.svd, J)),
        ("`jit(vmap)`", J, lambda f: jax.jit(jax.vmap(f)), partial(jax.numpy.linalg.svd, J)),
    ):
        ours = {
            method: partial(wrap(partial(gpucur.cur, rank=8, method=method, rng=0)), given)
            for method in ("auto", "lu")
        }
        times, results = race({"svd": partial(svd, full_matrices=False), **ours}, 11)
        for method in ours:
            error = float(host(results[method].error(given)).mean() / best)
            rows.append([name, method, times[method], times["svd"] / times[method], error])
    header = ["mode", "method", "seconds", "speed-up over the batched SVD", "error over the best"]
    table("CUR of 1024 float32 matrices of 128 x 64, rank 8", header, rows)


if __name__ == "__main__":
    array = chosen_backend()
    factorisations(array)
    randomized(array)
    batches(array)

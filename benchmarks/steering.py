"""Kept, followed and ranked picks, beside fresh choices of the same size."""

from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

import gpucur
from benchmarks import datasets
from benchmarks.harness import peak_bytes, race, table

MATRICES = {
    **{name: datasets.DENSE[name] for name in ("abalone, sigma 2", "arcene", "china", "eeg")},
    "Laplace, 4000 x 2000": (partial(datasets.laplace, 4000, 2000), 100),
}


def keeping(verb, A, rank, earlier, part):
    """The call that keeps this `part` of an `earlier` result's picks."""
    if verb is gpucur.cur:
        kept = {"col_indices": earlier.col_indices[part], "row_indices": earlier.row_indices[part]}
    else:
        kept = {"indices": earlier.indices[part]}
    return partial(verb, A, rank, rng=1, **kept)


def kept_and_ranked():
    rows = []
    for name, (load, rank) in MATRICES.items():
        A, row = load(), [name, rank]
        for verb in (gpucur.interpolative, gpucur.cur):
            earlier = verb(A, rank, rng=0)
            add = keeping(verb, A, rank, earlier, slice(rank - 4))
            times, results = race({"fresh": partial(verb, A, rank, rng=1), "add": add})
            half = keeping(verb, A, rank, earlier, slice(None, None, 2))()
            row += [half.error(A) / results["fresh"].error(A), times["add"] / times["fresh"]]
        errors = gpucur.analysis.ranking(A, gpucur.interpolative(A, rank, rng=0)).errors
        ratios = [
            errors[j] * np.linalg.norm(A) / gpucur.interpolative(A, j, rng=0).error(A)
            for j in (1, 2, 3, 5, rank // 2)
        ]
        rows.append([*row, max(ratios)])
    header = ["matrix", "rank", "half kept: error", "adding 4: time", "`cur`: error", "`cur`: time"]
    table("Over a fresh choice's", [*header, "ranking: worst error"], rows)


def drifting(n, features, gamma, speed, steps=25):
    X, velocities = np.random.default_rng(features).normal(size=(2, n, features))
    moved = (X + speed * step * velocities for step in range(steps))
    return [np.exp(-gamma * cdist(P, P, "sqeuclidean")) for P in moved]


def followed(rank=24):
    rows = []
    for case in ((300, 2, 0.5, 0.01), (1500, 3, 0.3, 0.01), (1500, 2, 2.0, 0.03)):
        kernels = drifting(*case)
        for verb in (gpucur.interpolative, gpucur.cur, gpucur.nystrom):
            f, changes, errors = verb(kernels[0], rank, rng=0), [], []
            for step, K in enumerate(kernels[1:]):
                last, f = f, verb(K, start=f, rng=step)
                axes = ("col_indices", "row_indices") if verb is gpucur.cur else ("indices",)
                changes += [np.count_nonzero(getattr(f, x) != getattr(last, x)) for x in axes]
                errors.append([f.error(K), verb(K, rank, rng=step).error(K)])
            calls = {"fresh": partial(verb, K, rank), "follow": partial(verb, K, start=last)}
            times = race(calls, 15)[0]
            name = "{} points, {} features, gamma {}, speed {}".format(*case)
            figures = np.divide(*np.mean(errors, axis=0)), times["follow"] / times["fresh"]
            rows.append([name, f"`{verb.__name__}`", np.mean(changes), max(changes), *figures])
    header = ["RBF kernel", "call", "mean changes", "most", "error", "time"]
    table(f"Following at rank {rank}; error and time over a fresh choice's", header, rows)


def standardized(rank=30):
    counts, rows = datasets.dexter(), []
    view = gpucur.Standardized(counts)
    dense = view.to_dense()
    for name, A in (("`Standardized`, sparse", view), ("the dense array", dense)):
        call = partial(gpucur.interpolative, A, rank, rng=0)
        times, results = race({name: call}, 3)
        explained = 1 - (results[name].error(A) / np.linalg.norm(dense)) ** 2
        rows.append([name, f"{explained:.2%}", 1e3 * times[name], peak_bytes(call) / 1e6])
    table(f"{rank} standardised columns of Dexter", ["input", "explained", "ms", "extra MB"], rows)


if __name__ == "__main__":
    kept_and_ranked()
    followed()
    standardized()

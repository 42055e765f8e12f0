"""Choices that serve one purpose: a cross of a kernel, and columns for a target."""

from functools import partial

import numpy as np
from sklearn.linear_model import orthogonal_mp

import gpucur
from benchmarks import datasets
from benchmarks.harness import race, table

cross = partial(gpucur.cur, method="cross", core="intersection", rng=0)


def crosses():
    rows, rng = [], np.random.default_rng(0)
    for name, (X, _) in datasets.point_sets():
        X = rng.permutation(X)[:10_000]
        K = gpucur.KernelMatrix(X[: len(X) * 3 // 5], X[len(X) * 3 // 5 :])
        runs = {"cross": partial(cross, K, 50), "auto": partial(gpucur.cur, K, 50, rng=0)}
        times, results = race(runs, 3, warm=False)
        ratio = float(results["cross"].error(K) / results["auto"].error(K))
        shape = "{} x {}".format(*K.shape)
        rows.append([name, shape, times["cross"], times["auto"] / times["cross"], ratio])
    header = ["points", "kernel", "seconds", "speed-up", "error over the default's"]
    table("A cross at rank 50, beside the default", header, rows)


def a_huge_cross():
    X, Y = np.random.default_rng(0).standard_normal((2, 10**5, 3))
    K = gpucur.KernelMatrix(X, Y, gamma=0.2)
    times, results = race({"": partial(cross, K, 100)}, 1)
    fresh = gpucur.KernelMatrix(X[:200], Y, gamma=0.2).to_dense()
    found = np.eye(200, len(X)) @ results[""]
    error = float(np.linalg.norm(found - fresh) / np.linalg.norm(fresh))
    header = ["seconds", "relative error on 200 whole rows"]
    table("A cross of 100000 x 100000, at rank 100", header, [[times[""], error]])


def targets():
    rows = []
    for name, A in (("digits", datasets.digits()[0]), ("Arcene", datasets.arcene())):
        A, y = np.delete(A, 20, axis=1), A[:, 20]
        for count in (5, 20):
            ours = gpucur.interpolative(A, count, target=y).indices
            unit = A / np.maximum(np.linalg.norm(A, axis=0), 1e-300)
            theirs = np.flatnonzero(orthogonal_mp(unit, y, n_nonzero_coefs=count))
            fits = (A[:, c] @ np.linalg.lstsq(A[:, c], y)[0] for c in (ours, theirs))
            rows.append([name, count, *(float(np.std(f - y) / np.std(y)) for f in fits)])
    header = ["matrix", "columns", "gpucur", "orthogonal matching pursuit"]
    table("Explaining one column by the others: the relative residual", header, rows)


if __name__ == "__main__":
    crosses()
    a_huge_cross()
    targets()

"""Nystrom against scikit-learn's: time, error, memory, and kernel ridge regression."""

from functools import partial

import numpy as np
from scipy.sparse.linalg import cg
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import Ridge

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


def regression(X, y):
    train, test = np.split(np.random.default_rng(0).permutation(len(X)), [40_000])
    y = y - y[train].mean()
    rows = []
    for rank in (100, 300, 1000, 2000):
        f = ours(X[train], rank)
        mine = f.transform(X[test]) @ (f.factor.T @ f.solve(y[train], SHIFT))
        features = theirs(rank).fit(X[train])
        model = Ridge(SHIFT, fit_intercept=False).fit(features.transform(X[train]), y[train])
        peer = model.predict(features.transform(X[test]))
        rows.append([rank, *(f"{np.sqrt(np.mean((p - y[test]) ** 2)):.3f}" for p in (mine, peer))])
    table("Ridge regression on CASP: test RMSE", ["rank", "gpucur", "scikit-learn"], rows)

    X, y = X[train[:5000]], y[train[:5000]]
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
    try:
        points, target = datasets.casp()
    except FileNotFoundError:
        print(f"Skipped CASP: it is not in {datasets.DATA}. Set GPUCUR_DATA.")
    else:
        against_scikit_learn(points, array)
        regression(points, target)

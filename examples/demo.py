"""Decompositions of scikit-learn's digits and photograph, and a Gaussian process."""

import time

import numpy as np
from sklearn.datasets import load_diabetes, load_digits, load_sample_image

import gpucur


def timed(function):
    function()
    start = time.perf_counter()
    return function(), 1000 * (time.perf_counter() - start)


def show(title, A, rank, columns, rows):
    f, cur_time = timed(lambda: gpucur.cur(A, rank, rng=0))
    (_, s, _), svd_time = timed(lambda: np.linalg.svd(A, full_matrices=False))
    size = np.linalg.norm(A)
    print(f"\n{title}: {A.shape[0]} x {A.shape[1]}, rank {rank}")
    print(f"  {columns}: {sorted(f.col_indices.tolist())}")
    print(f"  {rows}: {sorted(f.row_indices.tolist())}")
    print(f"  CUR  relative error {f.error(A) / size:.4f}  {cur_time:6.1f} ms")
    print(f"  SVD  relative error {np.linalg.norm(s[rank:]) / size:.4f}  {svd_time:6.1f} ms")
    return f


def show_tolerances(title, A):
    print(f"\n{title}, to a tolerance: the sweep finds how many columns it takes")
    for tol in (0.2, 0.1, 0.05):
        g, ms = timed(lambda tol=tol: gpucur.interpolative(A, tol=tol, rng=0))
        error = g.error(A) / np.linalg.norm(A)
        print(f"  tol {tol:<4}  {g.rank:3} columns  relative error {error:.4f}  {ms:6.1f} ms")


def fit_diabetes():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    train, test = slice(350), slice(350, None)
    kernel = gpucur.kernels.Matern(nu=1.5)
    tuned = gpucur.tune(gpucur.KernelMatrix(X[train], kernel=kernel), y[train], rng=0)
    K = gpucur.KernelMatrix(X[train], kernel=tuned.kernel)
    model = gpucur.regress(K, y[train], 50, shift=tuned.shift, intercept=True, neighbors=30, rng=0)
    errors, variance = model.predict(X[test]) - y[test], model.variance(X[test]) + model.shift
    print("\nA Gaussian process on the unscaled diabetes table: 350 patients, tested on 92 others")
    print(f"  error {np.mean(errors**2) ** 0.5:.1f}, where the mean errs by {y[test].std():.1f}")
    print(f"  its 95% intervals cover {np.mean(errors**2 < 1.96**2 * variance):.0%}")


if __name__ == "__main__":
    digits = load_digits()
    f = show("Digits", digits.data, 20, "pixels kept", "images kept")
    print(f"  Those images show the digits {sorted(digits.target[f.row_indices].tolist())}")
    photograph = load_sample_image("china.jpg").mean(axis=2)
    show("Photograph, in grey", photograph, 30, "columns kept", "rows kept")
    print("\nNo matrix of that rank has a lower error than the SVD, but its factors are not data.")
    show_tolerances("The photograph", photograph)
    fit_diabetes()

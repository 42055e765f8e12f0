"""`regress` and `KernelPCA` against scikit-learn: test error, time and memory."""

from functools import partial

import numpy as np
import sklearn.decomposition
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import Ridge

import gpucur
from benchmarks import datasets
from benchmarks.harness import figure, peak_bytes, race, table

#: Name: how to load it, the training points, `gamma`, the shift, and the ranks.
PROBLEMS = {
    "CASP": (datasets.casp, 40_000, 0.5, 0.1, (30, 100, 300, 1000)),
    "abalone": (datasets.abalone_points, 3300, 1 / 16, 0.1, (10, 30, 100, 300)),
    "digits": (datasets.digits, 1400, 0.1, 0.01, (30, 100, 300, 1000)),
}


def problem(name):
    """A function that trains and predicts, and returns the root-mean-square test error."""
    load, size, gamma, shift, _ = PROBLEMS[name]
    X, y = load()
    train, test = np.split(np.random.default_rng(0).permutation(len(X)), [size])
    y = y - y[train].mean(axis=0)
    X, y, new, truth = X[train], y[train], X[test], y[test]

    def error(method, rank, seed=0):
        if method == "scikit-learn":
            features = Nystroem(gamma=gamma, n_components=rank, random_state=seed)
            model = Ridge(shift, fit_intercept=False).fit(features.fit_transform(X), y)
            predicted = model.predict(features.transform(new))
        else:
            K = gpucur.KernelMatrix(X, gamma=gamma)
            model = gpucur.regress(K, y, rank, shift=shift, method=method, rng=seed)
            predicted = model.predict(new)
        return float(np.sqrt(np.mean((predicted - truth) ** 2)))

    return error


def test_errors():
    methods, rows = ("scikit-learn", "auto"), []
    for name, (*_, ranks) in PROBLEMS.items():
        error = problem(name)
        for rank in ranks:
            medians = [np.median([error(m, rank, seed) for seed in range(5)]) for m in methods]
            rows.append([name, rank, *(f"{x:.4f}" for x in medians)])
    table("Test error, median of 5 seeds", ["data", "rank", "scikit-learn", "default"], rows)


def error_against_time():
    error = problem("CASP")
    ranks = {
        "scikit-learn": (300, 1000, 2000),
        "uniform": (300, 1000, 2000),
        "auto": (300, 600, 800, 1000),
    }
    runs = {(m, rank): partial(error, m, rank) for m in ranks for rank in ranks[m]}
    times, errors = race(runs, 3, warm=False)
    slowest = times["scikit-learn", 2000]
    table(
        "CASP: training and predicting",
        ["method", "rank", "seconds", "speed-up over scikit-learn at rank 2000", "test error"],
        [[*run, times[run], slowest / times[run], f"{errors[run]:.3f}"] for run in runs],
    )
    with figure("regression", 1, 1) as (axes,):
        for method in ranks:
            own = [(method, rank) for rank in ranks[method]]
            axes.semilogx([times[r] for r in own], [errors[r] for r in own], "o-", label=method)
            for run in own:
                axes.annotate(f" {run[1]}", (times[run], errors[run]))
        axes.set(xlabel="seconds", ylabel="test error", title="CASP; the numbers are ranks")
        axes.legend()


def a_million_points():
    rng, rows = np.random.default_rng(0), []
    for n in (100_000, 1_000_000):
        X = rng.standard_normal((n, 8))
        y = np.sin(X[:, 0]) * X[:, 1] + 0.1 * rng.standard_normal(n)
        fit = partial(gpucur.regress, gpucur.KernelMatrix(X), y, 1000, shift=0.01, rng=0)
        times, models = race({n: fit}, 1)
        new = rng.standard_normal((5000, 8))
        error = float(np.std(models[n].predict(new) - np.sin(new[:, 0]) * new[:, 1]))
        rows.append([n, times[n], round(peak_bytes(fit) / 1e6), error])
    header = ["points", "seconds", "peak MB beyond the data", "test error"]
    table("The default at rank 1000, on Gaussian points of 8 features", header, rows)


def kernel_pca():
    X, options = datasets.casp()[0][:20_000], {"kernel": "rbf", "random_state": 0}
    theirs = partial(sklearn.decomposition.KernelPCA, 10, **options)
    models = {
        "gpucur": gpucur.sklearn.KernelPCA(10, **options),
        **{f"scikit-learn, {s}": theirs(eigen_solver=s) for s in ("arpack", "randomized")},
    }
    models["gpucur"].fit(X)
    times, _ = race({name: partial(m.fit_transform, X) for name, m in models.items()}, 1)
    right = models["scikit-learn, arpack"].eigenvalues_
    rows = [
        [len(X), name, times[name], f"{np.abs(m.eigenvalues_ / right - 1).max():.0e}"]
        for name, m in models.items()
    ]
    rng = np.random.default_rng(0)
    X = X[rng.integers(len(X), size=500_000)] + 0.05 * rng.standard_normal((500_000, X.shape[1]))
    times, _ = race({"": partial(models["gpucur"].fit_transform, X)}, 1)
    rows.append([len(X), "gpucur", times[""], ""])
    header = ["points", "method", "seconds", "worst relative error of 10 eigenvalues"]
    table("Kernel PCA on CASP", header, rows)


if __name__ == "__main__":
    error_against_time()
    test_errors()
    a_million_points()
    kernel_pca()

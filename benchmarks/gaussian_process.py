"""The Gaussian process estimators on numeric tables, against trees, GPBoost and support vectors."""

import itertools
import time
from functools import partial
from unittest import mock

import numpy as np
from sklearn import datasets as bundled
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import gpucur
from benchmarks import datasets
from benchmarks.harness import peak_bytes, race, table
from gpucur.fused.nearest import cpu as search
from gpucur.models import conjugate
from gpucur.sklearn import GPClassifier, GPRegressor


def split(X, y, size):
    train, test = np.split(np.random.default_rng(0).permutation(len(X)), [size])
    return X[train], y[train], X[test], y[test]


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def ours(X, y, new):
    mean, deviation = GPRegressor(random_state=0).fit(X, y).predict(new, return_std=True)
    return mean, deviation**2


def trees(X, y, new):
    model = HistGradientBoostingRegressor(max_iter=2000, early_stopping=True, random_state=0)
    return model.fit(X, y).predict(new), None


def by_gpboost(X, y, new):
    import gpboost

    scaler = StandardScaler().fit(X)
    options = {"cov_function": "matern_ard", "cov_fct_shape": 1.5, "gp_approx": "vecchia"}
    model = gpboost.GPModel(gp_coords=scaler.transform(X), num_parallel_threads=2, **options)
    model.fit(y=y - y.mean())
    found = model.predict(gp_coords_pred=scaler.transform(new), predict_var=True)
    return found["mu"] + y.mean(), found["var"]


def scores(mean, variance, truth):
    """The test error, the negative log predictive density, and the 95% intervals' coverage."""
    squares = (mean - truth) ** 2
    if variance is None:
        return f"{squares.mean() ** 0.5:#.4g}", "", ""
    density = np.mean(np.log(2 * np.pi * variance) + squares / variance) / 2
    return (
        f"{squares.mean() ** 0.5:#.4g}",
        f"{density:.3f}",
        f"{np.mean(squares < 1.96**2 * variance):.1%}",
    )


def regression(with_gpboost=True):
    friedman = bundled.make_friedman1(25_000, 20, noise=1.0, random_state=0)
    problems = {
        "CASP": split(*datasets.casp(scaled=False), 40_000),
        "pol": datasets.uci_split("pol"),
        "kin40k": datasets.uci_split("kin40k"),
        "abalone": split(*datasets.abalone_points(scaled=False), 3300),
        "Friedman, 15 idle features": split(*friedman, 20_000),
    }
    rows = []
    for name, (X, y, new, truth) in problems.items():
        methods = {"`GPRegressor()`": ours, "boosted trees": trees}
        methods |= {"GPBoost": by_gpboost} if name in ("CASP", "kin40k") and with_gpboost else {}
        for method, function in methods.items():
            found, seconds = timed(function, X, y, new)
            rows.append([name, len(X), method, seconds, *scores(*found, truth)])
    header = ["data", "points", "method", "seconds", "test error", "NLPD", "coverage"]
    table("From a table to predictions", header, rows)


def classification():
    X, y = datasets.casp(scaled=False)
    options = {"n_informative": 10, "n_classes": 10, "class_sep": 1.5, "random_state": 0}
    points, classes = bundled.make_classification(20_000, 16, **options)
    problems = {
        "digits": split(*bundled.load_digits(return_X_y=True), 1300),
        "CASP, above or below 6": split(X[:25_000], y[:25_000] > 6, 15_000),
        "generated integers, 10 classes": split(np.round(points), classes, 15_000),
    }
    rows = []
    for name, (X, y, new, truth) in problems.items():
        grid = {"svc__C": [1, 10, 100], "svc__gamma": np.array([0.25, 1, 4, 16]) / X.shape[1]}
        search = GridSearchCV(make_pipeline(StandardScaler(), SVC()), grid, cv=3, refit=False)
        best = search.estimator.set_params(**search.fit(X[:4000], y[:4000]).best_params_)
        models = {
            "`GPClassifier()`": GPClassifier(random_state=0),
            "calibrated SVC, one fit": CalibratedClassifierCV(best, ensemble=False),
        }
        for method, model in models.items():
            seconds, chances = timed(model.fit, X, y)[1], model.predict_proba(new)
            error = np.mean(model.classes_[chances.argmax(axis=1)] != truth)
            rows.append([name, len(X), method, seconds, f"{error:.2%}", log_loss(truth, chances)])
    table("Classification", ["data", "points", "method", "seconds", "error", "log loss"], rows)


def exact_steps():
    X, y, new, truth = split(*datasets.casp(scaled=False), 40_000)
    t = gpucur.tune(gpucur.KernelMatrix(X[:20_000], kernel="matern"), y[:20_000], rng=0)
    K, rows = gpucur.KernelMatrix(X[:20_000], kernel=t.kernel), []
    for neighbors in (0, 30):
        fit = partial(gpucur.regress, K, y[:20_000] - y.mean(), 500, shift=t.shift, rng=0)
        with mock.patch.object(conjugate, "times_rows", wraps=conjugate.times_rows) as products:
            model, seconds = timed(partial(fit, neighbors=neighbors, exact=True, tol=1e-2))
        error = scores(model.predict(new) + y.mean(), None, truth)[0]
        rows.append([neighbors, products.call_count - 1, seconds, error])  # One checks the result.
    header = ["neighbours", "steps", "seconds", "test error"]
    table("An exact fit of 20000 CASP points at rank 500, to a residual of 1e-2", header, rows)


def growth():
    rng, rows = np.random.default_rng(0), []
    for n in (100_000, 1_000_000):
        X, new = np.split(rng.standard_normal((n + 5000, 8)), [n])
        y, truth = (np.sin(P[:, 0]) * P[:, 1] + 0.1 * rng.standard_normal(len(P)) for P in (X, new))
        K = gpucur.KernelMatrix(X, kernel="matern", length_scale=4.0)
        fit, models = partial(gpucur.regress, K, y, 100, shift=0.01, neighbors=30, rng=0), []
        peak, seconds = timed(peak_bytes, lambda fit=fit, models=models: models.append(fit()))
        found = models[0].predict(new), models[0].variance(new) + 0.01
        rows.append([n, seconds, round(peak / 1e6), *scores(*found, truth)])
    header = ["points", "seconds", "peak MB beyond the data", "test error", "NLPD", "coverage"]
    table("Rank 100 and 30 neighbours, on Gaussian points of 8 features", header, rows)


def wide_search():
    """The points of a wide table spread in all directions, or lie near a surface of six."""
    rng, rows = np.random.default_rng(0), []
    for directions, n in itertools.product((6, 32), (10_000, 100_000)):
        Z = rng.standard_normal((n + 2000, directions))
        P = np.tanh(Z @ np.linalg.qr(rng.standard_normal((32, directions)))[0].T)
        y = np.sin(Z[:, 0] + Z[:, 1]) + Z[:, 2] * Z[:, 3] + 0.1 * rng.standard_normal(len(Z))
        K = gpucur.KernelMatrix(P[:n], kernel="matern", length_scale=2 * directions**0.5)
        fit = partial(gpucur.regress, K, y[:n], 100, shift=0.01, neighbors=30, rng=0)
        model, seconds = timed(fit)
        error = np.linalg.norm(model.predict(P[n:]) - y[n:])
        with mock.patch.multiple(search, _MOST_DIRECTIONS=0, CANDIDATES=n, _FOR_NEW_POINTS=n):
            best = np.linalg.norm(fit().predict(P[n:]) - y[n:])
        rows.append([directions, n, seconds, f"{error / best:.3f}"])
    header = ["directions", "points", "seconds", "test error over that of exact neighbours"]
    table("Rank 100 and 30 neighbours, on 32 features", header, rows)


def active_learning():
    """Each step takes the variances at 1000 candidates, and adds the one that is least sure."""
    rng, rows = np.random.default_rng(0), []
    for n in (20, 300, 1400):
        P = rng.uniform(0, 10, (n + 1000, 3))
        y = np.sin(P).sum(axis=1)

        def by_updates(P=P, y=y, n=n):
            K = gpucur.KernelMatrix(P[:n], length_scale=1.0)
            model = gpucur.regress(K, y[:n], shift=0.01, indices=range(n))
            for _ in range(60):
                pick = n + model.variance(P[n:]).argmax(keepdims=True)
                model = model.update(P[pick], y[pick])
            return model.predict(P)

        def by_refits(P=P, y=y, n=n):
            known, peer = list(range(n)), GaussianProcessRegressor(alpha=0.01, optimizer=None)
            for _ in range(60):
                deviations = peer.fit(P[known], y[known]).predict(P[n:], return_std=True)[1]
                known.append(n + deviations.argmax())
            return peer.fit(P[known], y[known]).predict(P)

        times, found = race({"ours": by_updates, "peer": by_refits}, 3, False)
        errors = [np.std(mean - y) for mean in found.values()]
        rows.append([n, times["ours"], times["peer"] / times["ours"], *errors])
    header = ["points at first", "seconds", "speed-up over refits", "error", "scikit-learn's"]
    table("60 updates and variances", header, rows)


def draws():
    X, y, new, _ = split(*datasets.casp(scaled=False), 5000)
    t, new, rows = gpucur.tune(gpucur.KernelMatrix(X, kernel="matern"), y, rng=0), new[:4000], []
    K, noise = (
        gpucur.KernelMatrix(X, kernel=t.kernel),
        np.random.default_rng(0).normal(size=(4000, 200)),
    )
    for neighbors in (0, 30):
        model = gpucur.regress(K, y, 100, shift=t.shift, intercept=True, neighbors=neighbors, rng=0)

        def dense(model=model):
            return np.linalg.cholesky(model.covariance(new) + 1e-8 * np.eye(4000)) @ noise

        times, found = race({"ours": partial(model.sample, new, 200, 0), "dense": dense}, 3, False)
        ratio = np.mean(found["ours"].var(axis=1) / model.variance(new))
        rows.append([neighbors, times["ours"], times["dense"] / times["ours"], ratio])
    header = [
        "neighbours",
        "seconds",
        "speed-up over a Cholesky factor",
        "mean variance over the model's",
    ]
    table("200 draws at 4000 CASP points", header, rows)


if __name__ == "__main__":
    regression()
    classification()
    exact_steps()
    growth()
    wide_search()
    active_learning()
    draws()

"""Tuning and the default kernel on messy data, against the truth that made them."""

import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as theirs
from sklearn.model_selection import GridSearchCV

from gpucur import KernelMatrix, kernels, regress, tune
from gpucur.kernels.base import Sum
from gpucur.sklearn import GPClassifier, GPRegressor
from tests.cases import assert_close, gaussian
from tests.models.cases import process

T = np.random.default_rng(0).random(250)
NOISE = 0.1 * gaussian(250)
X, y = 10 * T[:, None], np.sin(10 * T) + NOISE


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


def with_value(x, value):
    return np.where(np.arange(len(x)) == 7, value, x)


BURSTS = np.round(4 * T) * 1000 + 6 * T[::-1]
#: The points, the truth there, and the kernel to start from.
SIGNALS = {
    "forty cycles": (T, np.sin(80 * np.pi * T), kernels.RBF()),
    "bursts": (BURSTS, np.sin(2 * BURSTS), kernels.Matern()),
    "time stamps": (1.7e9 + 3e6 * T, np.sin(15 * T), kernels.RBF(1.0)),
    "a code for missing": (with_value(T, -9999), with_value(np.sin(15 * T), 0), kernels.Matern()),
    "calendar years": (1990 + 30 * T, 4 * T, kernels.Linear()),
    "one fast feature of four": (np.c_[gaussian((250, 3)), T], np.sin(50 * T), kernels.Matern()),
}


@pytest.mark.parametrize("name", SIGNALS)
def test_the_signal_is_found(name):
    points, truth, kernel = SIGNALS[name]
    points = points.reshape(250, -1)
    t = tune(KernelMatrix(points, kernel=kernel), truth + NOISE, rng=0)
    K = KernelMatrix(points, kernel=t.kernel)
    m = regress(K, truth + NOISE, 250, shift=t.shift, intercept=True, rng=0)
    assert t.converged
    assert t.shift == pytest.approx(0.01, rel=0.35)
    assert rms(m.predict(points) - truth) < 0.08


def test_fill_values_under_a_huge_shift_do_not_count():
    filled = np.arange(250) % 9 == 0
    t = tune(KernelMatrix(X), np.where(filled, -9999, y), shift=np.where(filled, 1e14, 1.0), rng=0)
    right = tune(KernelMatrix(X[~filled]), y[~filled], rng=0)
    assert t.shift[1] == pytest.approx(right.shift, rel=0.02)


@pytest.mark.parametrize("n", [400, 4000])
def test_counts_at_a_few_settings_have_their_own_noise(n):
    rng = np.random.default_rng(0)
    level = rng.integers(0, 10, n)
    chance = 0.15 + 0.07 * level
    gp = GPRegressor(random_state=0).fit(level[:, None], rng.random(n) < chance)
    assert gp.shift_ == pytest.approx(np.mean(chance * (1 - chance)), rel=0.1)
    assert rms(gp.predict(level[:, None]) - chance) < 1.4 / n**0.5


def test_the_likelihood_is_that_of_the_dense_process_and_compares_fits(lib):
    points = np.round(X[:120], 1)
    smooth, rough = (
        tune(KernelMatrix(lib.array(points), kernel=kernel), y[:120], rng=0)
        for kernel in (kernels.RBF(), kernels.Matern(nu=0.5))
    )
    right = process(smooth.kernel, points, y[:120], smooth.shift, points, True)[2]
    assert smooth.log_likelihood == pytest.approx(right, abs=1e-3)
    assert smooth.log_likelihood > rough.log_likelihood + 3


def test_a_kernel_that_cannot_serve_is_reported():
    with pytest.warns(RuntimeWarning, match="nearest neighbours"):
        tune(KernelMatrix(X, kernel="linear"), y, rng=0)
    with pytest.warns(RuntimeWarning, match="nearest neighbours"):
        tune(KernelMatrix(X), np.sin(9 * X[:, 0]), bounds={"length_scale": (50, 99)}, rng=0)


def test_a_feature_that_only_rounding_varies_has_no_say():
    points = np.c_[X, np.where(NOISE > 0, 0.7, 0.1 * 7)]
    gp = GPRegressor(kernels.Matern(), random_state=0).fit(points, y)
    assert rms(gp.predict(np.c_[X, np.full(250, np.float32(0.7))]) - (y - NOISE)) < 0.04


def test_each_target_has_a_deviation_of_its_own_size():
    targets = np.c_[1e4 * y, 1e-3 * (np.cos(10 * T) + NOISE[::-1])]
    gp = GPRegressor(kernels.RBF(), random_state=0).fit(X, targets)
    mean, deviation = gp.predict(X, return_std=True)
    np.testing.assert_allclose(np.median(deviation, axis=0), [1e3, 1e-4], rtol=0.15)
    draws = gp.sample_y(X[:9], 2000) - mean[:9, :, None]
    np.testing.assert_allclose(draws.std(axis=-1), deviation[:9], rtol=0.1)


@pytest.mark.parametrize("n", [1, 20])
def test_constant_targets_leave_it_unsure_far_away(n):
    with pytest.warns(RuntimeWarning, match="constant"):
        gp = GPRegressor(random_state=0).fit(X[:n], np.full(n, 5.0))
    mean, deviation = gp.predict([[1000.0]], return_std=True)
    assert not gp.converged_
    assert mean == pytest.approx(5)
    assert deviation > 1


def test_the_default_is_smooth_or_rough_and_adds_a_scale_as_the_data_are():
    rough = np.linalg.cholesky(kernels.Matern(1.0)(X) + 1e-4 * np.eye(250)) @ gaussian(250)
    two = 10 * np.sin(X[:, 0] / 2) + 0.3 * np.sin(12 * X[:, 0]) + NOISE / 3
    found = [GPRegressor(random_state=0).fit(X, z).kernel_ for z in (y - 0.9 * NOISE, rough, two)]
    assert list(map(type, found)) == [kernels.RBF, kernels.Matern, Sum]


@pytest.mark.large
def test_one_more_row_does_not_spoil_a_wide_table():
    points = gaussian((2000, 60))
    targets = points @ gaussian(60, seed=1) / 8 + 0.1 * gaussian(2000, seed=2)
    errors = [
        rms(
            GPRegressor(random_state=0).fit(points[:n], targets[:n]).predict(points[1501:])
            - targets[1501:]
        )
        for n in (1500, 1501)
    ]
    assert errors[1] < 1.1 * errors[0]


def test_bounds_hold():
    t = tune(KernelMatrix(X), y, bounds={"length_scale": (0.2, 0.6), "shift": (0.05, 1)}, rng=0)
    assert t.converged
    assert (t.kernel.length_scale, t.shift) == pytest.approx((0.6, 0.05))
    with pytest.raises(ValueError, match=r"\(low, high\)"):
        tune(KernelMatrix(X), y, bounds={"length_scale": (2, 1)})


@pytest.mark.parametrize("kind", [GPRegressor, GPClassifier])
@pytest.mark.parametrize("bounds", [(0.2, 0.4), "fixed"], ids=str)
def test_both_estimators_keep_scikit_learns_bounds(kind, bounds):
    scale = kind(theirs.RBF(0.3, bounds), random_state=0).fit(X, y > 0).kernel_.length_scale
    assert scale == 0.3 if bounds == "fixed" else 0.1999 < scale < 0.4001


def test_a_noise_that_is_fixed_at_zero_interpolates():
    kernel = theirs.Matern() + theirs.WhiteKernel(0.0, "fixed")
    gp = GPRegressor(kernel, random_state=0).fit(X[:15], y[:15])
    assert_close(gp.predict(X[:15]), y[:15], 1e-4)


def test_a_grid_search_sets_the_parameters_of_our_kernels():
    grid = {"kernel__length_scale": [0.01, 1.5, 100.0]}
    search = GridSearchCV(GPRegressor(kernels.RBF(1.0), tune=False), grid, cv=2).fit(X, y)
    assert search.best_estimator_.kernel_.length_scale == 1.5


def test_a_weight_divides_a_samples_noise(capsys):
    weights = np.where(np.arange(250) < 20, 0, 1 + 5 * T)
    kernel = theirs.RBF(1.5) + theirs.WhiteKernel(0.02)
    gp = GPRegressor(kernel, tune=False, progress=True).fit(X, y + 99 * (weights == 0), weights)
    peer = GaussianProcessRegressor(
        theirs.RBF(1.5) + 1e4, alpha=0.02 / weights[20:], optimizer=None
    )
    assert_close(gp.predict(X), peer.fit(X[20:], y[20:]).predict(X), 1e-4)
    assert "regress" in capsys.readouterr().err


@pytest.mark.parametrize("kernel", [None, theirs.RBF([1e-3] * 8)], ids=["default", "far off"])
def test_the_classifier_finds_the_features_that_count(kernel):
    points = gaussian((700, 8))
    labels = points[:, 0] * points[:, 1] > 0
    model = GPClassifier(kernel, random_state=0).fit(points[:200], labels[:200])
    assert model.score(points[200:], labels[200:]) > 0.9


def test_a_rare_class_gets_its_share():
    labels = np.repeat([0, 1, 2], [300, 96, 4])
    model = GPClassifier(random_state=0).fit(gaussian((400, 3)), labels)
    found = model.predict_proba(gaussian((300, 3), seed=1)).mean(axis=0)
    np.testing.assert_allclose(found, [0.75, 0.24, 0.01], atol=0.015)


@pytest.mark.parametrize("value", [np.nan, "red"])
def test_text_and_missing_values_are_pointed_to_a_pipeline(value):
    with pytest.raises(ValueError, match="pipeline") as caught:
        GPRegressor().fit(np.array([[1.0], [value]], object), [1.0, 2.0])
    assert "HistGradient" not in str(caught.value)

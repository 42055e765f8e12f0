"""`GPRegressor` and `GPClassifier`, on tables as users hold them."""

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.datasets import make_friedman1
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as theirs
from sklearn.utils.estimator_checks import check_estimator

import gpucur
from gpucur import kernels
from gpucur.sklearn import GPClassifier, GPRegressor
from tests.cases import assert_close, gaussian
from tests.libraries import host

X, y = gaussian((60, 1)), np.sin(gaussian(60)) + 0.1 * gaussian(60, seed=1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [GPRegressor(), GPClassifier()], ids=repr)
def test_scikit_learns_own_checks_pass(estimator):
    expected = {
        "check_array_api_input": "tested apart",
        "check_sample_weight_equivalence_on_dense_data": "a weight divides a sample's noise, and "
        "a copied row is no second reading",
    }
    check_estimator(estimator, expected_failed_checks=expected)


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.large)])
def test_a_sorted_table_gets_honest_intervals_and_survives_a_file(dtype, tmp_path):
    points, targets = make_friedman1(2600, 7, noise=1.0, random_state=0)
    table = pd.DataFrame(points * 10.0 ** np.arange(-2, 5), columns=list("abcdefg")).astype(dtype)
    table = table.assign(e=table.e.round().astype(np.int16), y=1e6 + 1000 * targets)
    train, test = pd.concat([table[:1600], table[:200]]).sort_values("y"), table[1600:]
    gp = GPRegressor(random_state=0).fit(train.drop(columns="y"), train.y)
    mean, deviation = gp.predict(test.drop(columns="y"), return_std=True)
    assert np.std(mean - test.y) < 1150
    assert 0.92 < np.mean(abs(mean - test.y) < 1.96 * deviation) < 0.97
    gpucur.save(tmp_path / "m", gp.model_)
    assert_close(gpucur.load(tmp_path / "m").predict(test[list("gfedcba")]), mean, 1e-6)


def test_scikit_learns_kernels_keep_their_meaning():
    kernel = 2.0 * theirs.RBF(0.7) * theirs.ExpSineSquared(2.0, 5.0) + theirs.DotProduct(1e4) ** 1
    kernel += theirs.RationalQuadratic() + theirs.Matern(nu=2.5) + theirs.WhiteKernel(0.05)
    ours, peer = (
        GPRegressor(kernel, tune=False).fit(X, y),
        GaussianProcessRegressor(kernel, optimizer=None).fit(X, y),
    )
    for found, right in zip(
        *(m.predict(X + 0.5, return_std=True) for m in (ours, peer)), strict=True
    ):
        assert_close(found, right, 0.02)
    held = GPRegressor(theirs.RBF(0.7, "fixed") + theirs.WhiteKernel(0.05, "fixed")).fit(X, y)
    assert (held.kernel_.length_scale, held.shift_) == (0.7, 0.05)
    with pytest.raises(ValueError, match=r"gpucur\.kernels"):
        GPRegressor(theirs.PairwiseKernel()).fit(X, y)


def test_a_kernel_may_name_the_columns_of_a_table():
    table = pd.DataFrame({"idle": 9 * y[::-1], "x": X[:, 0]})
    found = GPRegressor(kernels.RBF(columns=["x"]), random_state=0).fit(table, y).predict(table)
    assert_close(found, GPRegressor(kernels.RBF(), random_state=0).fit(X, y).predict(X), 1e-6)


@pytest.mark.parametrize("n", [700, 2500])
def test_probabilities_are_near_the_true_ones_on_repeated_integer_points(n):
    rng = np.random.default_rng(0)
    points, new = np.split(rng.integers(-6, 7, (n + 500, 2)) * [1, 1000], [n])

    def chances(P):
        return 1 / (1 + np.exp(-2 * np.sin(P[:, 0] / 2) - P[:, 1] / 4000))

    labels = np.where(rng.random(n) < chances(points), "yes", "no")
    model = GPClassifier(random_state=0).fit(points, labels)
    counted = pd.Series(labels == "yes").groupby([*points.T]).transform("mean")
    error = np.mean(abs(model.predict_proba(new)[:, 1] - chances(new)))
    assert error < np.mean(abs(counted - chances(points))) / 2
    clear = abs(chances(new) - 0.5) > 0.2
    assert np.mean((model.predict(new) == "yes")[clear] == (chances(new) > 0.5)[clear]) > 0.97


@pytest.mark.parametrize("kind", [GPRegressor, GPClassifier])
def test_with_dispatch_arrays_stay_on_their_device(eager, kind, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")
    model, targets = kind(n_components=9, neighbors=5, random_state=0), (y > 0) * 1
    right = model.fit(X, targets).predict(X)
    with config_context(array_api_dispatch=True):
        found = model.fit(eager.array(X), eager.array(targets)).predict(eager.array(X))
    assert eager.owns(found)
    assert_close(host(found), right, 0.05)

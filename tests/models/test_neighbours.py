"""Which neighbours a point gets, and what finding them costs."""

from unittest import mock

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from benchmarks.harness import peak_bytes
from gpucur import KernelMatrix, kernels, regress
from gpucur.fused.nearest import cpu
from gpucur.models.neighbours.search import Index
from gpucur.sklearn import GPRegressor
from tests.cases import assert_close, gaussian
from tests.libraries import host
from tests.models.cases import process

SUMS = {
    "a season and a local term": 80.0 * kernels.Periodic(1.0, 2.0, columns=[0])
    + kernels.Matern(1.5, columns=[0]),
    "a trend in one feature, a ripple in another": 100.0 * kernels.RBF(20.0, columns=[0])
    + kernels.Matern(1.0, columns=[1]),
}


@pytest.mark.parametrize("name", SUMS)
def test_neighbours_are_near_in_what_the_landmarks_leave(eager, name):
    kernel, points = SUMS[name], np.random.default_rng(0).uniform(0, 120, (800, 2))
    truth = np.linalg.cholesky(kernel(points) + 1e-7 * np.eye(800)) @ gaussian(800)
    X, y, new = points[:700], truth[:700] + 0.1 * gaussian(700, seed=1), points[700:]
    m = regress(KernelMatrix(eager.array(X), kernel=kernel), y, 40, shift=0.01, neighbors=30, rng=0)
    means = host(m.predict(eager.array(new))), process(kernel, X, y, 0.01, new)[0]
    ours, exact = (np.linalg.norm(mean - truth[700:]) for mean in means)
    assert ours < 1.2 * exact


def test_readings_at_one_site_count_as_one_neighbour(lib):
    sites, kernel = np.linspace(0, 20, 25)[:, None], kernels.Matern(1.0)
    X, new = np.tile(sites, (16, 1)), sites[:-1] + 0.4
    y, shifts = np.sin(X[:, 0]) + 0.3 * gaussian(400), np.linspace(0.05, 0.15, 400)
    K = KernelMatrix(lib.array(X), kernel=kernel)
    m = regress(K, y, shift=shifts, indices=[0], neighbors=8)
    mean, covariance, likelihood = process(kernel, X, y, shifts, new)
    assert_close(m.predict(lib.array(new)), mean, 1e-3)
    assert_close(m.variance(lib.array(new)), covariance.diagonal(), 1e-3)
    assert float(m.log_likelihood()) == pytest.approx(likelihood, abs=0.05)


@pytest.mark.parametrize("n", [2 * cpu.CANDIDATES, 12_000])
def test_in_many_directions_the_neighbours_are_nearly_as_near_as_the_true_ones(n):
    P, limits = gaussian((n, 24)), np.arange(n - 200, n)
    found = cpu.nearest(P, P[-200:], limits, 10)
    distances = np.where(np.arange(n) < limits[:, None], cdist(P[-200:], P), np.inf)
    assert (np.diff(np.sort(found)) > 0).all()
    ratios = np.take_along_axis(distances, found, 1) / np.sort(distances)[:, :10]
    assert ratios.mean() < 1.02
    assert (ratios.max() < 1 + 1e-6) == (n <= 2 * cpu.CANDIDATES)


@pytest.mark.parametrize("features", [2, 20])
def test_one_prediction_does_not_go_through_all_points(features):
    X = gaussian((40_000, features))
    m = regress(KernelMatrix(X), X[:, 0], shift=0.1, indices=[0], neighbors=2)
    m.predict(X[:1])
    assert peak_bytes(lambda: m.predict(X[1:2])) < X.nbytes / 4


def test_a_mean_and_its_deviation_search_once():
    X = gaussian((100, 2))
    gp = GPRegressor(n_components=5, tune=False, random_state=0).fit(X, np.sin(X[:, 0]))
    with mock.patch.object(Index, "find", autospec=True, side_effect=Index.find) as searches:
        mean, deviation = gp.predict(X + 0.1, return_std=True)
    assert searches.call_count == 1
    assert_close(mean, gp.model_.predict(X + 0.1), 1e-12)
    assert_close(deviation**2, gp.model_.variance(X + 0.1) + gp.shift_, 1e-12)

"""A regression does not depend on the units of the kernel or the target."""

import numpy as np
import pytest

from gpucur import KernelMatrix, regress
from tests.cases import assert_close, gaussian

X = gaussian((400, 3)).astype(np.float32)
K, y = KernelMatrix(X, gamma=0.3), np.sin(X[:, 0])
SCALES = [(1e25, 1), (1e-25, 1), (1, 1e25), (1, 1e-25), (1e25, 1e25), (1e-25, 1e-25)]


@pytest.mark.parametrize(("amplitude", "unit"), SCALES)
@pytest.mark.parametrize("options", [{}, {"exact": True}], ids=str)
def test_the_fit_is_as_good_at_any_scale(amplitude, unit, options):
    def error(amplitude, unit):
        m = regress(amplitude * K, unit * y, 60, shift=0.01 * amplitude, rng=0, **options)
        return np.linalg.norm(m.predict(X) / unit - y)

    assert error(amplitude, unit) < 1.5 * error(1, 1) < 0.1 * np.linalg.norm(y)


def test_each_target_is_right_for_its_own_size():
    units = np.array([1e30, 0, 1, 1e-20], np.float32)
    m, plain = (regress(K, Y, shift=0.1, indices=range(30)) for Y in (y[:, None] * units, y))
    np.testing.assert_allclose(m.predict(X[:5]), plain.predict(X[:5])[:, None] * units, rtol=1e-2)


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_the_likelihood_changes_by_the_logarithm_of_the_unit(unit):
    plain, scaled = (
        regress(c**2 * K, c * y, shift=0.1 * c**2, indices=range(30)) for c in (1.0, unit)
    )
    expected = plain.log_likelihood() - len(y) * np.log(unit)
    assert scaled.log_likelihood() == pytest.approx(expected, rel=1e-5)


def test_a_likelihood_below_the_range_leaves_the_predictions():
    plain, scaled = (regress(K, c * y, shift=0.1, indices=range(30)) for c in (1, 1e25))
    assert scaled.log_likelihood() == -np.inf
    assert_close(scaled.predict(X) / 1e25, plain.predict(X), 1e-4)


@pytest.mark.parametrize("method", ["auto", "greedy_cholesky", "uniform"])
@pytest.mark.parametrize(
    "sizes", [np.exp(2 * gaussian(400, seed=1)), np.r_[1e5, [1] * 399]], ids=["heavy tails", "one"]
)
def test_huge_points_do_not_drown_the_others_in_single_precision(method, sizes):
    points = (X * sizes[:, None]).astype(np.float32)
    target = points[:, 0] * points[:, 1] + points[:, 2]
    matrix = KernelMatrix(points, kernel="polynomial", degree=2)
    m = regress(matrix, target, 40, shift=0.01, method=method, rng=0)
    assert np.median(abs(m.predict(X) - X[:, 0] * X[:, 1] - X[:, 2])) < 0.01


def test_a_nearly_noiseless_point_does_not_drown_the_others(lib):
    shifts = np.r_[1e-14, np.full(399, 0.01)]
    matrix = KernelMatrix(lib.array(X), gamma=0.3)
    m = regress(matrix, lib.array(y), shift=shifts, indices=range(1, 60))
    shifts[0] = 1e-6  # As good as noiseless, and within the reach of double precision.
    right = regress(KernelMatrix(X.astype(float), gamma=0.3), y, shift=shifts, indices=range(1, 60))
    assert_close(m.predict(lib.array(X)), right.predict(X), 0.01)

"""`tune`, against scikit-learn's optimiser and the truth behind generated data."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as theirs

from gpucur import KernelMatrix, kernels, regress, tune
from tests.cases import assert_close, gaussian
from tests.libraries import da
from tests.models.cases import process

X, NEW = gaussian((150, 2)), gaussian((200, 2), seed=1)


def truth(P):
    return np.sin(2 * P[:, 0]) + 0.5 * np.cos(P[:, 1])


y = truth(X) + 0.1 * gaussian(150, seed=2)


def error(t, points, targets, new, right):
    m = regress(
        KernelMatrix(points, kernel=t.kernel),
        targets,
        50,
        shift=t.shift,
        intercept=True,
        neighbors=20,
        rng=0,
    )
    return np.sqrt(np.mean((m.predict(new) - right) ** 2))


@pytest.mark.every_case
def test_it_reaches_the_likelihood_of_scikit_learns_optimiser(lib):
    t = tune(KernelMatrix(lib.array(X), kernel=kernels.Matern([1.0, 1.0])), y, rng=0)
    peer = GaussianProcessRegressor(1.0 * theirs.Matern([1.0, 1.0]) + theirs.WhiteKernel()).fit(
        X, y - y.mean()
    )
    assert t.converged
    assert (
        process(t.kernel, X, y, t.shift, NEW, True)[2] > peer.log_marginal_likelihood_value_ - 0.01
    )


def test_jax_in_32_bits_finds_the_same(jax32):
    t, right = (tune(KernelMatrix(P, kernel="matern"), y, rng=0) for P in (jax32.array(X), X))
    assert t.shift == pytest.approx(right.shift, rel=0.05)


@pytest.mark.parametrize(
    "kernel", [kernels.Matern(), kernels.RBF() + kernels.Linear(columns=[0])], ids=repr
)
def test_the_units_do_not_matter(kernel):
    units = np.array([1e6, 1e-3])
    t, other = (
        tune(KernelMatrix(X * a, kernel=kernel), b * y + c, rng=0)
        for a, b, c in ((1, 1, 0), (units, 1e-5, 7))
    )
    assert other.shift == pytest.approx(1e-10 * t.shift, rel=1e-3)
    assert_close(other.kernel(X * units), 1e-10 * t.kernel(X), 1e-2)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_a_start_that_is_far_off_is_left(scale):
    assert 0.005 < tune(KernelMatrix(X, length_scale=scale), y, shift=50.0, rng=0).shift < 0.02


def test_groups_of_many_sorted_points_give_the_true_parameters(eager):
    points = np.random.default_rng(0).uniform(0, 12, (1700, 2))
    points, kernel = points[np.argsort(points[:, 0])], 3.0 * kernels.Matern([0.5, 1.5])
    targets = 100 + np.linalg.cholesky(kernel(points) + 0.2 * np.eye(1700)) @ gaussian(1700)
    t = tune(KernelMatrix(eager.array(points), kernel="matern"), targets, rng=0)
    np.testing.assert_allclose(
        [t.shift, t.kernel.amplitude, *t.kernel.length_scale], [0.2, 3, 0.5, 1.5], rtol=0.3
    )


@pytest.mark.parametrize("guess", [0.75, 1.03, 1.25])
def test_a_season_is_found_from_a_rough_period(guess):
    def series(day):
        return 50 + 0.02 * day + 3 * np.sin(2 * np.pi * day / 7.3) + np.cos(4 * np.pi * day / 7.3)

    table, later = (pd.DataFrame({"day": days}) for days in (np.arange(400), np.arange(400, 420)))
    kernel = kernels.RBF() + kernels.Periodic(period=7.3 * guess, columns=["day"])
    targets = series(table.day) + 0.3 * gaussian(400)
    t = tune(KernelMatrix(table, kernel=kernel), targets, rng=0)
    assert t.kernel.parameters["1.period"] == pytest.approx(7.3, rel=1e-3)
    assert error(t, table, targets, later, series(later.day)) < 0.2


CASES = {
    "constant feature": (lambda P: np.c_[P, 0 * P[:, 0] + 0.1], 1, 0.1),
    "repeated rows": (lambda P: P, 4, 0.1),
    "integers": (lambda P: np.round(30 * P).astype(int), 1, 0.1),
    "no noise": (np.float32, 1, 0),
}


@pytest.mark.parametrize("case", CASES)
def test_awkward_tables_are_safe(case):
    change, copies, noise = CASES[case]
    points, targets = (
        np.repeat(Z, copies, 0) for Z in (change(X), truth(X) + noise * gaussian(150, seed=2))
    )
    t = tune(KernelMatrix(points, kernel="matern"), targets, rng=0)
    assert t.shift**0.5 == pytest.approx(noise, abs=0.03)
    assert error(t, points, targets, change(NEW / 2), truth(NEW / 2)) < 0.01 + noise / 2


def test_fixed_parameters_stay_and_a_shift_for_each_point_is_scaled(capsys):
    K = KernelMatrix(X, kernel=2.0 * kernels.RBF(0.7) + kernels.RationalQuadratic(alpha=3.0))
    t = tune(K, y, shift=0.02, fixed=["0.amplitude", "alpha", "shift"], rng=0, progress=True)
    assert (t.kernel.parameters["0.amplitude"], t.kernel.parameters["1.alpha"], t.shift) == (
        2,
        3,
        0.02,
    )
    assert t.kernel.parameters["0.length_scale"] != 0.7
    assert "tune" in capsys.readouterr().err
    shifts = np.linspace(1, 2, 150)
    assert_close(tune(K, y, shift=shifts, rng=0).shift, 0.007 * shifts, 0.3)


def test_padding_dask_and_sparse_points():
    right, padded = tune(KernelMatrix(X, length_scale=1.0), y, rng=0), np.r_[X, NEW * np.nan]
    for K, targets in (
        (KernelMatrix(padded, length_scale=1.0).masked(np.arange(350) < 150), np.r_[y, NEW[:, 0]]),
        (KernelMatrix(da.from_array(X, 60), length_scale=1.0), y),
        (KernelMatrix(scipy.sparse.csr_array(X), length_scale=1.0), y),
    ):
        assert_close(tune(K, targets, rng=0).kernel(X), right.kernel(X), 1e-2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tune(X @ X.T, y), "KernelMatrix"),
        (lambda: tune(KernelMatrix(X, kernel=lambda P, Q: P @ Q.T), y), "gpucur.kernels"),
        (lambda: tune(KernelMatrix(X[None]), y), "one set of points"),
        (lambda: tune(KernelMatrix(X), y, fixed=["width"]), "length_scale"),
        (lambda: tune(KernelMatrix(X), y, fixed=["shift"]), "Pass the shift"),
        (lambda: tune(KernelMatrix(X), y * np.nan), "NaN"),
        (lambda: jax.jit(lambda P: tune(KernelMatrix(P), y))(X), "outside jit"),
    ],
)
def test_bad_input_is_told_what_to_pass(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()

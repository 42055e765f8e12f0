"""What a model does with more data, with its own data again, and with names."""

import jax
import numpy as np
import pandas as pd
import pytest

import gpucur
from gpucur import KernelMatrix, kernels, regress
from gpucur.sklearn import GPRegressor
from tests.cases import assert_close, gaussian
from tests.libraries import host
from tests.models.cases import NEW, X, Y, process

KERNEL = kernels.Matern(0.7)
MODELS = [{}, {"neighbors": 5}, {"exact": True}]


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-3), (np.float64, 1e-6)])
def test_active_learning_stays_exact_and_moves_on(eager, dtype, tolerance):
    grid = np.linspace(0, 30, 200, dtype=dtype)[:, None]
    y, picks = np.sin(grid[:, 0]), [0, 3, 6]
    K = KernelMatrix(eager.array(grid[picks]), kernel=KERNEL)
    m = regress(K, y[picks], 3, shift=1e-2, intercept=True, rng=0)
    for _ in range(20):
        picks.append(int(host(m.variance(eager.array(grid))).argmax()))
        m = m.update(eager.array(grid[picks[-1:]]), y[picks[-1:]])
    mean, covariance, _ = process(KERNEL, grid[picks], y[picks], 1e-2, grid, True)
    assert len(set(picks)) == 23
    assert_close(m.predict(eager.array(grid)), mean, tolerance)
    assert_close(m.variance(eager.array(grid)), covariance.diagonal(), tolerance)


def test_the_estimators_model_keeps_old_readings_and_learns_far_ones():
    gp = GPRegressor(kernels.Matern(), random_state=0).fit(X, Y[:, 0])
    points, y = np.r_[X, NEW + 8], np.r_[Y[:, 0], np.sin(2 * NEW[:, 0])]
    right = process(gp.kernel_, points, y, gp.shift_, points, True)[0]
    assert_close(gp.model_.update(points[80:], y[80:]).predict(points), right, 1e-6)


def test_points_that_the_landmarks_cannot_explain_are_reported(jax32):
    def updated(points, more):
        m = regress(KernelMatrix(points, length_scale=2.0), Y, 20, shift=0.02, rng=0)
        return m.update(more, Y[:7])

    with pytest.warns(RuntimeWarning, match="cannot explain"):
        updated(X, NEW + 9)
    check = jax.jit(lambda more: updated(jax32.array(X), more).converged)
    assert check(jax32.array(NEW))
    assert not check(jax32.array(NEW + 9))


@pytest.mark.parametrize("options", MODELS, ids=str)
def test_targets_are_matched_by_name_also_after_a_file(options, tmp_path):
    table = pd.DataFrame(Y, columns=["wave", "bowl"])
    m = regress(KernelMatrix(X), table, 30, shift=0.05, rng=0, **options)
    gpucur.save(tmp_path / "m", m)
    for own in (m, gpucur.load(tmp_path / "m")):
        swapped = table[["bowl", "wave"]]
        assert_close(own.leave_one_out(X, swapped), m.leave_one_out(X, Y), 1e-9)
        assert_close(own.update(X, swapped).predict(NEW), m.update(X, Y).predict(NEW), 1e-6)
        with pytest.warns(UserWarning, match="by position"):
            own.update(X, table.rename(columns={"wave": "other"}))


@pytest.mark.parametrize("options", MODELS, ids=str)
def test_leaving_one_out_takes_the_data_of_the_fit_and_no_other(eager, options):
    real = np.arange(80) % 5 > 0
    points, y = np.where(real[:, None], X, np.nan), np.where(real, Y[:, 0], np.nan)
    options = options | {"shift": 0.1, "landmarks": X[1:5]}
    m = regress(KernelMatrix(eager.array(points), kernel=KERNEL).masked(real), y, **options)
    alone = regress(KernelMatrix(X[real], kernel=KERNEL), y[real], **options)
    found = host(m.leave_one_out(eager.array(points), y))
    assert_close(found[real], alone.leave_one_out(X[real], y[real]), 1e-6)
    for other in (2 * y, y + (np.arange(80) == 41), y[[0, 2, 1, *range(3, 80)]]):
        with pytest.raises(ValueError, match="not those of the fit"):
            m.leave_one_out(eager.array(points), other)


@pytest.mark.parametrize("options", MODELS, ids=str)
def test_single_precision_points_leave_far_targets_their_digits(eager, options):
    points, y = X.astype(np.float32), 2e9 + 30 * Y[:, 0] + gaussian(80)
    options = options | {"indices": range(40), "shift": 1.0, "intercept": True}
    found, right = (
        regress(KernelMatrix(P, kernel=900.0 * KERNEL), y, **options).predict(P)
        for P in (eager.array(points), points.astype(float))
    )
    assert abs(host(found) - right).max() < 0.01


def test_without_double_precision_lost_digits_are_reported(jax32):
    with pytest.warns(RuntimeWarning, match="Subtract its mean"):
        regress(KernelMatrix(jax32.array(X)), 2e9 + 9 * Y, 5, shift=1.0, intercept=True, rng=0)


@pytest.mark.parametrize("step", [1, 30])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 0.05), (np.float64, 1e-6)])
def test_a_stream_of_close_points_on_a_smooth_kernel_stays_exact(eager, dtype, tolerance, step):
    times, kernel = np.linspace(0, 5, 120, dtype=dtype)[:, None], kernels.RBF(2.0)
    y = np.sin(times[:, 0]) + 0.1 * gaussian(120, dtype)
    K = KernelMatrix(eager.array(times[:3]), kernel=kernel)
    m = regress(K, y[:3], 3, shift=0.01, intercept=True, rng=0)
    for start in range(3, 63, step):
        m = m.update(eager.array(times[start : start + step]), y[start : start + step])
    points = times.astype(float)
    mean, covariance, likelihood = process(kernel, points[:63], y[:63], 0.01, points, True)
    deviations = covariance.diagonal() ** 0.5
    assert (abs(host(m.predict(eager.array(times))) - mean) < tolerance * deviations).all()
    np.testing.assert_allclose(host(m.variance(eager.array(times))), deviations**2, tolerance)
    assert float(m.log_likelihood()) == pytest.approx(likelihood, abs=tolerance)


def test_a_dense_precise_model_is_extended_exactly_in_a_batch_with_padding(lib):
    times, kernel = np.linspace(0, 5, 100)[:, None], kernels.RBF(1.0)
    y, shifts = np.sin(times[:, 0]), np.linspace(1e-5, 3e-5, 100)
    masks = np.arange(60) < np.array([[60], [50]])
    K = KernelMatrix(lib.array(np.stack([times[:60]] * 2)), kernel=kernel).masked(masks)
    m = regress(K, y[:60], shift=shifts[:60], indices=range(59, -1, -1), intercept=True)
    m = m.update(lib.array(times[60:]), y[60:], shifts[60:])
    means, variances = (host(call(lib.array(times))) for call in (m.predict, m.variance))
    for item, used in enumerate(np.c_[masks, np.ones((2, 40), bool)]):
        mean, covariance, _ = process(kernel, times[used], y[used], shifts[used], times, True)
        assert_close(means[item], mean, 1e-6)
        np.testing.assert_allclose(variances[item], covariance.diagonal(), 5e-3)

"""Each model with each member, on both sides of the sizes at which its path changes."""

import pathlib
import tempfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpucur
from gpucur import KernelMatrix, kernels, regress
from tests.cases import assert_close
from tests.libraries import host, jax
from tests.models.cases import process

KERNELS = [
    2.0 * kernels.Matern([1.0, 0.7]),
    kernels.Laplacian(2.0) + 0.5 * kernels.Periodic(period=2.0, columns=[0]),
    kernels.RBF(0.6) + kernels.Linear(),
]
#: With so many landmarks or neighbours, each is the dense process.
MODELS = {
    "landmarks": lambda n: {"indices": range(n)},
    "neighbours": lambda n: {"indices": range(3), "neighbors": n + 20},
    "exact, by a factor": lambda n: {"indices": range(n), "exact": True},
    "exact, by steps": lambda n: {"indices": [0], "neighbors": n + 20, "exact": True, "tol": 1e-11},
}
#: An update of up to an eighth of the rank goes point by point; draws beyond 512, in sequence.
SIZES = st.tuples(st.sampled_from([5, 24, 40]), st.sampled_from([1, 3, 9]), st.sampled_from([1, 6]))


def problem(seed, n, is_rounded, has_one_shift):
    """Rounded points repeat. All lie far from zero in their second feature."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 2))
    X = (np.round(X) if is_rounded else X) + np.array([0, 5])
    y = np.sin(2 * X) + 0.2 * rng.normal(size=(n, 2))
    return X, y, np.full(n, 0.05) if has_one_shift else rng.uniform(0.02, 0.2, n)


@pytest.mark.filterwarnings("ignore:The fit's squared residuals")
@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=12)
@given(st.integers(0, 99), SIZES, st.sampled_from(KERNELS), st.tuples(*[st.booleans()] * 4))
def test_every_member_is_that_of_the_dense_process(model, seed, sizes, kernel, flags):
    n, more, queries = sizes
    intercept, is_saved, *kinds = flags
    X, y, shifts = problem(seed, n + more, *kinds)
    new = problem(seed + 100, queries, False, True)[0]
    K = KernelMatrix(X[:n], kernel=kernel)
    m = regress(K, y[:n], shift=shifts[:n], intercept=intercept, **MODELS[model](n))
    if is_saved:
        with tempfile.TemporaryDirectory() as folder:
            gpucur.save(path := pathlib.Path(folder, "m"), m)
            m = gpucur.load(path)
    for own, size in ((m, n), (m.update(X[n:], y[n:], shifts[n:]), n + more)):
        data = X[:size], y[:size], shifts[:size]
        mean, covariance, likelihood = process(kernel, *data, new, intercept)
        assert_close(own.predict(new), mean, 1e-5)
        assert_close(own.covariance(new), covariance, 1e-5)
        assert_close(own.variance(new), covariance.diagonal(), 1e-5)
        assert own.log_likelihood() == pytest.approx(likelihood, rel=1e-6, abs=1e-5)
        last = process(kernel, *(Z[:-1] for Z in data), X[size - 1 : size], intercept)[0]
        assert_close(own.leave_one_out(*data[:2])[-1:], last, 1e-4)
        spreads = np.mean((own.sample(new, 1000, rng=seed) - mean[..., None]) ** 2, axis=(1, 2))
        np.testing.assert_allclose(spreads, covariance.diagonal(), rtol=0.2)


@pytest.mark.parametrize("count", [512, 513, 1500])
@pytest.mark.parametrize("neighbors", [0, 20])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_draws_on_a_plotting_grid_have_the_models_variance(eager, dtype, neighbors, count):
    """The grid is far finer than the length scale, and reaches far beyond the data."""
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 4, (200, 1)).astype(dtype)
    y = np.cos(2 * X[:, 0]) + 0.05 * rng.normal(size=200).astype(dtype)
    K = KernelMatrix(eager.array(X), length_scale=0.8)
    m = regress(K, y, 25, shift=2.5e-3, neighbors=neighbors, rng=0)
    grid = eager.array(np.linspace(-3, 11, count, dtype=dtype)[:, None])
    draws = host(m.sample(grid, 200, rng=0)) - host(m.predict(grid))[:, None]
    ratios = np.mean(draws**2, axis=1) / host(m.variance(grid))
    assert 0.5 < ratios.min() < ratios.max() < 2


def test_draws_under_jit_in_32_bits_where_the_landmarks_leave_only_rounding(jax32):
    rng = np.random.default_rng(0)
    X, grid = rng.uniform(0, 5, (400, 1)), np.linspace(0, 9, 900)[:, None]
    y = np.sin(X[:, 0]) + 0.1 * rng.normal(size=400)

    @jax.jit
    def ratios(X, grid, scale):
        m = regress(KernelMatrix(X, length_scale=scale), y, 30, shift=0.01, rng=0)
        draws = m.sample(grid, 300, rng=0) - m.predict(grid)[:, None]
        return (draws**2).mean(axis=1) / m.variance(grid)

    for scale in (1.0, 2.0, 3.0):
        np.testing.assert_allclose(ratios(*map(jax32.array, (X, grid)), scale), 1, atol=0.4)

"""Leading batch axes, and `jit`."""

import jax
import numpy as np
import pytest
from sklearn.metrics.pairwise import rbf_kernel

import gpucur
from gpucur import KernelMatrix, nystrom
from tests.cases import (
    assert_close,
    assert_distinct,
    gaussian,
    relative_error,
)
from tests.decompositions.nystrom.cases import OWN, K, X, gram
from tests.libraries import host


@pytest.mark.parametrize("method", [*OWN, "uniform"])
def test_batch_items_do_not_affect_each_other(lib, method):
    items = [K, 1e150 * K, 1e-150 * gram(200, 3), 0 * K]
    f = nystrom(lib.array(np.stack(items)), 30, method=method, rng=0)
    for A, indices, error in zip(items, host(f.indices), host(f.trace_error), strict=True):
        assert_distinct(indices, 30, 200)
        assert error <= 1.3 * float(
            nystrom(lib.array(A), 30, method=method, rng=0).trace_error
        ) + 1e-13 * np.trace(A)


def test_a_batch_of_point_sets(eager):
    points = np.stack([X, 100 * X + 5])
    f = nystrom(KernelMatrix(eager.array(points)), 150, rng=0)
    assert_close(f.to_dense(), np.stack([KernelMatrix(X).to_dense()] * 2), 1e-5)
    assert_close(f.transform(eager.array(points)), host(f.factor), 1e-6)


def test_jit_takes_points_and_parameters_and_gives_nan_for_bad_ones():
    points = gaussian((3000, 3), np.float32)
    with jax.enable_x64(False):
        compiled = jax.jit(
            lambda X, gamma, key: nystrom(KernelMatrix(X, gamma=gamma), 100, rng=key)
        )
        f = compiled(points, 0.1, jax.random.key(0))
        assert_distinct(f.indices, 100, 3000)
        assert relative_error(f, rbf_kernel(points, gamma=0.1)) < 1e-4
        assert_close(jax.jit(gpucur.Nystrom.transform)(f, points[:9]), host(f.factor)[:9], 1e-3)
        assert np.isnan(compiled(points, -1.0, jax.random.key(0)).factor).all()
        points[1234, 1] = np.nan
        assert np.isnan(compiled(points, 0.1, jax.random.key(0)).factor).all()

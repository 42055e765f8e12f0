"""Singular matrices, duplicate points and single precision."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics.pairwise import rbf_kernel

from gpucur import KernelMatrix, nystrom
from tests.cases import (
    DTYPES,
    METHODS,
    assert_distinct,
    eps,
    gaussian,
    relative_error,
)
from tests.decompositions.nystrom.cases import OWN, gram
from tests.libraries import host


@pytest.mark.parametrize("core", ["standard", "modified"])
@pytest.mark.parametrize("method", OWN + METHODS)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_singular_matrices_at_any_scale(method, core, dtype):
    repeated = np.arange(80) % 4
    for A in (
        gram(80, 5, dtype),
        gram(4, 4, dtype)[repeated][:, repeated],
        np.ones((80, 80)),
        np.zeros((80, 80)),
    ):
        for scale in (1, 1e-16, 1e-25, 1e25) if dtype == np.float32 else (1, 1e-16, 1e-150, 1e150):
            scaled = (scale * A).astype(dtype)
            f = nystrom(scaled, n_cols=30, method=method, core=core, rng=0)
            assert_distinct(f.indices, 30, 80)
            assert f.factor.dtype == dtype
            assert relative_error(f, scaled) < 200 * eps(dtype)


@pytest.mark.parametrize("method", OWN[:2])
def test_duplicate_points_cost_no_accuracy(lib, method):
    points = np.repeat(gaussian((12, 3)), 25, axis=0)
    f = nystrom(KernelMatrix(lib.array(points), gamma=0.3), 20, method=method, rng=0)
    assert_distinct(f.indices, 20, 300)
    assert len(set(host(f.indices)[:12] // 25)) == 12
    assert relative_error(f, rbf_kernel(points, gamma=0.3)) < 1e-13


@given(
    n=st.integers(1, 50),
    true_rank=st.integers(0, 8),
    extra=st.integers(0, 50),
    dtype=st.sampled_from(DTYPES),
    method=st.sampled_from(OWN[:2]),
    seed=st.integers(0, 1000),
)
def test_the_residual_is_positive_semidefinite(n, true_rank, extra, dtype, method, seed):
    A, rank = gram(n, true_rank, dtype, seed), min(1 + extra, n)
    f = nystrom(A, rank, method=method, rng=seed)
    assert_distinct(f.indices, rank, n)
    residual = np.linalg.eigvalsh(A - f.to_dense())
    noise = 100 * eps(dtype) * np.trace(A).real
    assert residual[0] >= -noise
    assert abs(residual.sum() - f.trace_error) <= noise


@pytest.mark.parametrize("method", [*OWN, "uniform"])
@pytest.mark.parametrize("stored", [np.float32, np.float64])
def test_single_precision_survives_a_rank_far_above_the_numerical_one(method, stored):
    points = gaussian((1500, 2))
    dense = rbf_kernel(points, gamma=0.1)
    for given_as in (
        KernelMatrix(points.astype(stored), gamma=0.1),
        dense.astype(np.float32).astype(stored),
    ):
        f = nystrom(given_as, 400, method=method, rng=0)
        assert relative_error(f, dense) < (1e-3 if method == "uniform" else 2e-5)

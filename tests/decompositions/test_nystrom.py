import tracemalloc
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg.lapack import dpstrf
from sklearn.metrics.pairwise import rbf_kernel

import gpucur
from benchmarks import datasets
from gpucur import KernelMatrix, nystrom
from tests.cases import (
    DTYPES,
    METHODS,
    assert_close,
    assert_distinct,
    eps,
    gaussian,
    relative_error,
)
from tests.libraries import JAX, host

OWN = ["rpcholesky", "pivoted_cholesky"]
X = gaussian((200, 3))
K = rbf_kernel(X, gamma=0.3)


def gram(n, rank, dtype=np.float64, seed=0):
    F = gaussian((n, rank), dtype, seed)
    return F @ F.conj().T


def check_definition(lib, method, core, lazy):
    given = KernelMatrix(lib.array(X), gamma=0.3) if lazy else lib.array(K)
    f = nystrom(given, n_cols=20, method=method, core=core, rng=0)
    assert_distinct(f.indices, 20, 200)
    assert (f.method, f.core, f.rank, lib.owns(f.factor)) == (method, core, 20, True)
    C = K[:, host(f.indices)]
    P = C @ np.linalg.pinv(C)
    expected = C @ np.linalg.solve(C[host(f.indices)], C.T) if core == "standard" else P @ K @ P
    assert_close(f.to_dense(), expected, 1e-10)
    assert float(f.trace_error) == pytest.approx(np.trace(K - expected))
    assert float(f.error(given)) == pytest.approx(np.linalg.norm(K - expected))
    assert_close(f.transform(lib.array(X[:7] if lazy else K[:7])), host(f.factor)[:7], 1e-10)


@pytest.mark.parametrize("lazy", [True, False])
@pytest.mark.parametrize("core", ["standard", "modified"])
@pytest.mark.parametrize("method", OWN + METHODS)
def test_cores_follow_their_definitions(eager, method, core, lazy):
    check_definition(eager, method, core, lazy)


@pytest.mark.parametrize(
    ("method", "core", "lazy"),
    [
        ("rpcholesky", "standard", True),
        ("pivoted_cholesky", "standard", False),
        ("uniform", "modified", True),
        ("lu", "standard", False),
    ],
)
def test_cores_follow_their_definitions_on_jax(method, core, lazy):
    check_definition(JAX, method, core, lazy)


@pytest.mark.parametrize("core", ["standard", "modified"])
@pytest.mark.parametrize("method", [*OWN, "uniform"])
def test_complex_kernels_use_conjugates(method, core):
    def kernel(P, Q):
        return np.exp(1j * (P[:, :1] - Q[:, 0])) * (1 + P @ Q.T)

    f = nystrom(KernelMatrix(X, kernel=kernel), 6, method=method, core=core, rng=0)
    dense = nystrom(kernel(X, X), 6, method=method, core=core, rng=0)
    new = gaussian((5, 3), seed=1)
    assert_close(f.to_dense(), kernel(X, X), 1e-11)
    assert_close(f.transform(new) @ f.factor.conj().T, kernel(new, X), 1e-11)
    assert_close(dense.transform(kernel(new, X)) @ dense.factor.conj().T, kernel(new, X), 1e-11)


def test_pivoted_cholesky_gives_lapacks_pivots(lib):
    scale = 1 + np.random.default_rng(0).random(200)
    A = K * scale * scale[:, None]
    f = nystrom(lib.array(A), 70, method="pivoted_cholesky")
    np.testing.assert_array_equal(host(f.indices), dpstrf(A)[1][:70] - 1)


def test_random_pivots_have_the_distribution_of_the_plain_algorithm():
    # The second pivot is drawn by the residual that the first leaves.
    A = gram(60, 4) * np.outer(*[np.where(np.arange(60) < 30, 1, 2)] * 2)
    d = np.diag(A)
    residuals = d - A**2 / d[:, None]
    expected = d / d.sum(), d / d.sum() @ (residuals / residuals.sum(axis=1, keepdims=True))
    drawn = np.array([nystrom(A, 2, rng=seed).indices for seed in range(1000)])
    for pivots, chances in zip(drawn.T, expected, strict=True):
        observed = np.bincount(pivots, minlength=60) / len(pivots)
        assert np.abs(np.cumsum(observed - chances)).max() < 1.63 / np.sqrt(len(pivots))  # KS, 1%


def test_given_indices_are_kept_even_if_repeated(lib):
    f = nystrom(lib.array(K), indices=[9, 3, 9, 100])
    C = K[:, [9, 3, 100]]
    assert (host(f.indices).tolist(), f.method) == ([9, 3, 9, 100], "given")
    assert_close(f.to_dense(), C @ np.linalg.solve(C[[9, 3, 100]], C.T), 1e-12)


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


@pytest.mark.parametrize("core", ["standard", "modified"])
@pytest.mark.parametrize("method", [*OWN, "greedy"])
def test_tolerance_is_met_near_the_smallest_rank(eager, method, core):
    f = nystrom(eager.array(K), tol=1e-2, method=method, core=core, rng=0)
    assert np.trace(K - host(f.to_dense())) <= 1e-2 * 200
    assert nystrom(K, int(0.7 * f.rank), method=method, rng=0).trace_error > 1e-2 * 200
    assert nystrom(eager.array(K), 9, tol=1e-2, method=method, core=core, rng=0).rank == 9


def test_tolerance_grows_its_buffers_and_finds_a_true_rank(lib):
    A = gram(600, 300)
    f = nystrom(lib.array(A), tol=1e-9, rng=0)
    assert f.rank == 300
    assert_close(f.transform(lib.array(A[:5])), host(f.factor)[:5], 1e-9)


@pytest.mark.parametrize("method", ["rpcholesky", "uniform"])
def test_a_tolerance_below_rounding_stops(method):
    A = np.diag(np.r_[np.ones(5), np.zeros(95)]) if method == "rpcholesky" else gram(100, 5)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "tol=1e-30 is below the rounding error")
        assert nystrom(A, tol=1e-30, method=method, rng=0).rank <= 16
    with pytest.warns(RuntimeWarning, match="below the rounding error"):
        nystrom(np.eye(9, dtype=np.float32), tol=1e-12)


@pytest.mark.parametrize(("n", "rank"), [(2000, 100), (20000, 300)])
def test_about_one_column_is_evaluated_for_each_pivot(n, rank):
    entries = []

    def counting(P, Q):
        entries.append(len(P) * len(Q))
        return np.exp(-0.2 * ((P[:, None] - Q) ** 2).sum(axis=-1))

    nystrom(KernelMatrix(gaussian((n, 4)), kernel=counting), rank, rng=0)
    assert rank * n <= sum(entries) <= 1.08 * (rank + 1) * n


def test_memory_is_little_more_than_the_factor():
    points = gaussian((100_000, 16), np.float32)
    tracemalloc.start()
    f = nystrom(KernelMatrix(points), 200, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.3 * f.factor.nbytes


def test_the_casp_kernel_is_matched_to_a_millionth():
    try:
        points, _ = datasets.casp()
    except FileNotFoundError:
        pytest.skip("CASP.csv is not in the folder that GPUCUR_DATA names")
    f = nystrom(KernelMatrix(points, gamma=1 / 18), 1000, rng=0)
    assert 0 < 1 - np.vdot(f.factor.T, f.factor.T) / len(points) < 1e-6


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


def changed(A, *entries):
    A = A.copy()
    for i, j, value in entries:
        A[i, j] = value
    return A


@pytest.mark.parametrize("method", ["rpcholesky", "uniform", "lu"])
@pytest.mark.parametrize(
    ("A", "message"),
    [
        (X, r"square, got shape \(200, 3\)"),
        (KernelMatrix(X, X[:9]), "square"),
        (KernelMatrix(X, X[::-1]), "not symmetric"),
        (changed(K, (17, 123, 5.0)), "not symmetric"),
        (changed(K, (17, 123, np.nan)), "NaN"),
        (changed(K, (17, 17, -1.0)), "not positive semidefinite"),
        (changed(0 * K, (17, 123, 1.0), (123, 17, 1.0)), "not positive semidefinite"),
        (-K, "not positive semidefinite"),
        (K - 0.5, "not positive semidefinite"),
        (
            KernelMatrix(X, kernel=lambda P, Q: np.abs(P[:, :1] - Q[:, 0])),
            "not positive semidefinite",
        ),
        (KernelMatrix(X, kernel=lambda P, Q: np.where(P @ Q.T < -5, np.nan, P @ Q.T)), "NaN"),
    ],
)
def test_a_matrix_of_the_wrong_kind_is_refused(A, message, method):
    with pytest.raises(ValueError, match=message):
        nystrom(A, 100, method=method, rng=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "pass rank, tol or indices"),
        ({"rank": 201}, "200, got 201"),
        ({"rank": 2, "method": "best"}, "'rpcholesky'"),
        ({"rank": 2, "core": "projection"}, "'modified'"),
        ({"rank": 5, "n_cols": 4}, "keep only 4"),
        ({"indices": [200]}, "out of range"),
        ({"indices": [1], "tol": 0.1}, "cannot be combined"),
    ],
)
def test_bad_options_get_a_clear_error(options, message):
    with pytest.raises(ValueError, match=message):
        nystrom(K, **options)


def test_a_factor_too_large_for_memory_is_refused_before_any_evaluation():
    calls = []
    lazy = KernelMatrix(np.zeros((2_000_000, 1)), kernel=lambda P, Q: calls.append(1) or P @ Q.T)
    with pytest.raises(MemoryError, match=r"2,000,000 x 1,000,000 would need 24,000\.0 GB"):
        nystrom(lazy, 1_000_000)
    assert len(calls) == 1  # The one entry that tells the dtype.

"""Huge rows, columns and points hide nothing, and nothing leans on tiny ones."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import gpucur
from gpucur.sklearn import CURSelector, Nystroem
from tests.cases import assert_close, best_error, decaying, eps, gaussian, pulses
from tests.libraries import da, host

LINE = np.linspace(0, 1, 200)[:, None]
CORRELATION = np.exp(-30 * cdist(LINE, LINE, "sqeuclidean"))


def lopsided(large_columns=(), large_rows=(), size=1e7, dtype=np.float32, seed=0):
    """A matrix of rank 3 plus some independent lines that are `size` times larger; its scales."""
    A, down, across = (
        gaussian((60, 3), seed=seed) @ gaussian((3, 30), seed=seed + 1),
        np.ones(60),
        np.ones(30),
    )
    for j in large_columns:
        A[:, j], across[j] = gaussian(60, seed=j + 2), size
    for i in large_rows:
        A[i], down[i] = gaussian(30, seed=i + 99), size
    scales = down[:, None] * across
    return (A * scales).astype(dtype), scales


def own_error(dense, A, scales):
    return np.linalg.norm((host(dense) - A) / scales) / np.linalg.norm(A / scales)


@settings(max_examples=30)
@given(
    st.sets(st.integers(0, 29), max_size=2),
    st.sets(st.integers(0, 59), max_size=2),
    st.floats(-3, 12),
    st.sampled_from(["greedy", "sweep", "lu", "qr", "maxvol", "uniform", "spectrum_revealing"]),
    st.integers(0, 9),
)
def test_rescaling_lines_keeps_a_low_rank_matrix_exact(columns, rows, decades, method, seed):
    A, scales = lopsided(columns, rows, 10**decades, seed=seed)
    rank = 3 + len(columns) + len(rows)
    for verb in (gpucur.cur, gpucur.interpolative):
        assert own_error(verb(A, rank, method=method, rng=0).to_dense(), A, scales) < 2e-3


@pytest.mark.parametrize(
    ("dtype", "size"), [(np.float32, 1e6), (np.float64, 1e18), (np.complex64, 1e9)]
)
def test_one_large_column_on_every_back_end(eager, dtype, size):
    A, scales = lopsided([7], size=size, dtype=dtype)
    f = gpucur.cur(eager.array(A), 4, rng=0)
    assert own_error(f.to_dense(), A, scales) < 1e-4
    np.testing.assert_array_equal(host(f.C), A[:, host(f.col_indices)])
    assert own_error(f.impute(f.C), A, scales) < 1e-4


@pytest.mark.large
def test_large_lines_under_jit_and_in_a_batch():
    cases = [lopsided([7]), lopsided([], [3]), lopsided([7], size=1)]
    found = jax.jit(lambda A: gpucur.cur(A, 4, rng=0).to_dense())(np.stack([A for A, _ in cases]))
    assert max(own_error(dense, *case) for dense, case in zip(found, cases, strict=True)) < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_a_cross_sees_past_a_large_row_and_column(seed):
    A, scales = lopsided([7], [3], size=1e6)
    options = {"method": "cross", "rng": seed}
    results = (
        gpucur.cur(A, 5, core="intersection", **options),
        gpucur.interpolative(A, 5, **options),
    )
    assert max(own_error(f.to_dense(), A, scales) for f in results) < 1e-4


@pytest.mark.large
def test_a_sampler_is_run_again_on_jax():
    A, scales = lopsided([7])
    f = gpucur.cur(jax.numpy.asarray(A), 4, method="uniform", rng=0)
    assert own_error(f.to_dense(), A, scales) < 1e-4


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, lambda A: da.from_array(A, 20)])
def test_large_lines_in_other_kinds_of_matrix(kind):
    A, scales = lopsided([7], [3])
    assert own_error(gpucur.cur(kind(A), 5, rng=0).to_dense(), A, scales) < 1e-4


def test_a_large_column_beside_a_full_rank_rest_costs_one_index():
    rest = decaying(80, 40)
    A = np.c_[rest, 1e9 * gaussian(80, seed=3)].astype(np.float32)
    for f in (gpucur.cur(A, 9, rng=0), gpucur.interpolative(A, 9, rng=0)):
        errors = np.linalg.norm(f.to_dense() - A, axis=0)
        assert np.linalg.norm(errors[:-1]) < 3 * best_error(rest, 8)
        assert errors[-1] < 1e-5 * np.linalg.norm(A)


def test_negligible_columns_do_not_take_the_place_of_large_ones():
    A = np.c_[decaying(60, 30), 1e-30 * gaussian((60, 30))]
    assert gpucur.cur(A, 30, rng=0).error(A) < 1e-13


@pytest.mark.parametrize("sizes", [(1e12, 1e8, 1e5), (1e7, 1e7, 1e7)])
@pytest.mark.parametrize("copies", [0, 2])
def test_several_huge_columns_hide_nothing(sizes, copies):
    huge = gaussian((60, 3), seed=5) * sizes
    huge = np.c_[huge, huge[:, :1] * [1, 0.5][:copies]] if len(set(sizes)) == 1 else huge
    A = np.c_[lopsided()[0], huge].astype(np.float32)
    for verb in (gpucur.cur, gpucur.interpolative):
        assert own_error(verb(A, 6, rng=0).to_dense(), A, np.linalg.norm(A, axis=0)) < 1e-4


def assert_no_harm_from_tails(A, g, **options):
    plain = gpucur.interpolative(A, g.rank, axis=g.axis, balance=False, rng=0, **options)
    error = np.linalg.norm(host(g.to_dense()) - A)
    assert error < 2 * plain.error(A) + 10 * eps(A.dtype) * np.linalg.norm(A)
    assert abs(host(g.coefficients)).max() < 100


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("width", "shift"), [(2e-3, 0.1), (2e-5, 0.01), (4e-6, 0)])
@pytest.mark.parametrize(("rank", "axis"), [(25, "rows"), (60, "rows"), (25, "columns")])
def test_nothing_leans_on_the_tails_of_a_smooth_field(dtype, width, shift, rank, axis):
    A = pulses(width, shift).astype(dtype)
    for method in ("auto", "greedy", "sweep", "qr"):
        g = gpucur.interpolative(A, rank, axis=axis, method=method, rng=0)
        assert_no_harm_from_tails(A, g, method=method)


@pytest.mark.large
def test_nothing_leans_on_tails_under_jit():
    compiled = jax.jit(lambda A: gpucur.interpolative(A, 25, axis="rows", rng=0))
    for shape in [(2e-3, 0.1), (2e-5, 0.01), (4e-6, 0)]:
        A = pulses(*shape).astype(np.float32)
        assert_no_harm_from_tails(A, compiled(A))


def test_rows_that_are_zero_to_rounding_spoil_no_guarantee():
    modes = np.linalg.qr(np.sin(np.pi * LINE * np.arange(1, 11)))[0]
    bounded = gpucur.interpolative(modes, 10, axis="rows", method="maxvol", rng=0)
    assert abs(bounded.coefficients).max() <= 1.05 + 1e-9
    ours = gpucur.interpolative(modes, 10, axis="rows", method="qr").indices
    theirs = scipy.linalg.qr(modes.T, pivoting=True)[2][:10]
    assert np.linalg.cond(modes[ours]) < 1.5 * np.linalg.cond(modes[theirs])


def test_scores_and_the_selector_see_small_columns():
    A, _ = lopsided([7])
    exact = (np.linalg.svd(A.astype(float))[2][:4] ** 2).sum(axis=0)
    np.testing.assert_allclose(gpucur.leverage_scores(A, 4, rng=0), exact, atol=2e-3)
    kept = CURSelector(4, random_state=0).fit(A[:, [0, 0, 0, 0, 1, 2, 7]]).indices_
    assert {4, 5, 6} < set(kept.tolist())


@settings(max_examples=25)
@given(
    st.floats(0, 9),
    st.sampled_from(["auto", "rpcholesky", "pivoted_cholesky", "uniform"]),
    st.sampled_from(["standard", "modified"]),
    st.integers(0, 9),
)
def test_a_covariance_keeps_its_correlations_at_any_spreads(decades, method, core, seed):
    spreads = 10 ** np.random.default_rng(seed).uniform(0, decades, (200, 1))
    K = (spreads * CORRELATION * spreads.T).astype(np.float32)
    F = gpucur.nystrom(K, 50, method=method, core=core, rng=0).factor
    assert own_error(F @ F.T, K, spreads * spreads.T) < 1e-3


def test_a_polynomial_kernel_of_heavy_tailed_points(lib):
    X = np.random.default_rng(1).standard_cauchy((600, 3)).astype(np.float32)
    K = (X.astype(float) @ X.T / 3 + 1) ** 3
    scales = np.sqrt(np.outer(K.diagonal(), K.diagonal()))
    f = gpucur.nystrom(gpucur.KernelMatrix(lib.array(X), kernel="poly"), 40, rng=0)
    assert own_error(f.to_dense(), K, scales) < 1e-3
    F = Nystroem("poly", n_components=40, random_state=0).fit(X).transform(X)
    assert own_error(F @ F.T, K, scales) < 1e-3


@pytest.mark.parametrize("method", ["auto", "rpcholesky", "pivoted_cholesky", "uniform"])
@pytest.mark.parametrize("half", [np.float16, jax.numpy.bfloat16])
def test_half_precision_is_judged_by_its_own_rounding(half, method):
    for seed in range(8):
        unit = gaussian((200, 8), seed=seed) + 1
        f = gpucur.nystrom((unit @ unit.T).astype(half), 40, method=method, rng=seed)
        assert own_error(f.to_dense(), unit @ unit.T, 1) < 2 * float(jax.numpy.finfo(half).eps)
    with pytest.raises(ValueError, match="not positive semidefinite"):
        gpucur.nystrom(np.tanh(unit @ unit.T - 8).astype(half), 40, method=method, rng=0)


@pytest.mark.parametrize("size", [0, 1e-20, 1e-40])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_row_that_is_tiny_only_in_the_intersection_is_not_magnified(size, transposed):
    A, rows, columns = gaussian((30, 40)), np.arange(8), np.arange(12)
    A[[0, 3, 4], :12] *= size
    if transposed:
        A, rows, columns = A.T, columns, rows
    f = gpucur.cur(A, col_indices=columns, row_indices=rows, core="intersection")
    assert_close(f.U, np.linalg.pinv(A[np.ix_(rows, columns)]), 1e-10)
    assert_close(f.to_dense(), f.C @ f.U @ f.R, 1e-10)


@pytest.mark.parametrize("core", ["projection", "intersection"])
def test_a_chosen_column_of_zeros_has_no_say_in_what_is_imputed(core):
    A = gaussian((30, 40))
    A[:, [0, 2, 3]] = 0
    f = gpucur.cur(A, col_indices=np.arange(8), row_indices=np.arange(12), core=core)
    assert abs(f.impute(np.eye(8)[[0, 2, 3]])).max() < 1e-12


def test_balance_can_be_switched_off():
    A, scales = lopsided([7], size=1e9)
    assert own_error(gpucur.cur(A, 4, balance=False, rng=0).to_dense(), A, scales) > 0.1
    for verb in (gpucur.cur, gpucur.interpolative):
        assert verb(A, 4, balance=False, rng=0).error(A) < 1e-6 * np.linalg.norm(A)

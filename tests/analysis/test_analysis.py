import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import gpucur
from gpucur import analysis
from tests.cases import METHODS, assert_close, best_error, decaying, gaussian, with_spectrum
from tests.libraries import JAX, host


def check_properties(A, given):
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    found = analysis.spectrum(given, 6)
    assert_close(found.values, s[:6], 1e-9)
    tails = [np.linalg.norm(s[k:]) for k in range(1, 7)]
    assert_close(found.errors, tails / np.linalg.norm(s), 1e-8)
    assert float(analysis.stable_rank(given)) == pytest.approx(np.sum(s**2) / s[0] ** 2)
    for axis, V in (("columns", Vh[:6]), ("rows", U[:, :6].T)):
        scores = (np.abs(V) ** 2).sum(axis=0)
        coherence = float(analysis.coherence(given, 6, axis=axis))
        assert coherence == pytest.approx(scores.max() * len(scores) / 6, rel=1e-4)
    parts = [Vh[:6, i : i + 7] for i in range(0, A.shape[1], 7)]
    sums = np.array([np.linalg.norm(part) ** 2 for part in parts])
    assert_close(analysis.block_leverage_scores(given, 6, block_size=7), sums, 1e-4)
    ranks = [
        t / np.linalg.norm(part, 2) ** 2 for part, t in zip(parts, sums, strict=True) if t > 1e-16
    ]
    assert float(analysis.block_stable_rank(given, 6, block_size=7)) == pytest.approx(
        min(ranks), rel=1e-3
    )


def test_properties_are_those_of_the_exact_svd(eager):
    A = decaying(dtype=np.complex128)
    check_properties(A, eager.array(A))


def test_a_large_matrix_gets_the_same_by_iteration():
    A = with_spectrum(900, 600, 1 / np.arange(1, 201))
    check_properties(A, A)


def test_a_sparse_matrix_with_empty_columns_gets_the_same():
    A = gaussian((150, 120)) * (gaussian((150, 120), seed=1) > 1) * 0.95 ** np.arange(120)
    A[:, 7:30] = A[::3] = 0
    check_properties(A, scipy.sparse.csc_array(A))


def test_the_spectrum_suggests_a_rank_and_p():
    fast, flat = (analysis.spectrum(np.diag(rate ** np.arange(40))) for rate in (0.5, 0.999))
    assert (fast.rank_for(1e-3), fast.rank_for(1e-30), fast.p_for(5, gap=0.1)) == (10, 40, 8)
    assert flat.p_for(5) == 5
    assert analysis.spectrum(np.eye(9), 3).rank_for(0.1) is None
    assert "best error" in repr(fast)


def test_the_five_measures_follow_their_definitions(eager):
    A = decaying(dtype=np.complex128)
    f = gpucur.cur(eager.array(A), 9, rng=0)
    F, Fk, s = host(f.to_dense()), host(f.truncate(5).to_dense()), np.linalg.svdvals(A)
    expected = [
        np.linalg.svdvals(F)[4] / s[4],
        *(np.linalg.norm(A - X) / best_error(A, 5) for X in (F, Fk)),
        *(np.linalg.norm(A - X, 2) / s[5] for X in (F, Fk)),
    ]
    assert [float(x) for x in analysis.quality(f, eager.array(A), 5)] == pytest.approx(expected)


@pytest.mark.parametrize("A", [np.zeros((6, 5)), np.ones((6, 5)), gaussian((6, 5))])
def test_an_exact_result_has_ratios_of_one(A):
    assert list(analysis.quality(gpucur.cur(A, 5, rng=0), A)) == pytest.approx([1] * 5)


def test_a_batch_gets_one_answer_for_each_item():
    batch = np.stack([decaying(), 1e100 * decaying(seed=1)])
    f = gpucur.cur(batch, 8, rng=0)
    alone = gpucur.cur(batch[1], col_indices=f.col_indices[1], row_indices=f.row_indices[1])
    for function in (analysis.quality, analysis.spectral_gap_bounds):
        for both, one in zip(function(f, batch, 4), function(alone, batch[1], 4), strict=True):
            assert_close(both[1], one, 1e-8)


@given(
    rate=st.sampled_from([0.3, 0.7, 0.95]),
    k=st.integers(1, 4),
    more=st.integers(0, 4),
    spare=st.integers(1, 8),
    method=st.sampled_from(METHODS),
    kind=st.sampled_from(["cur", "interpolative", "nystrom"]),
    dtype=st.sampled_from([np.float64, np.complex128]),
    seed=st.integers(0, 1000),
)
def test_theorems_3_and_4_hold(rate, k, more, spare, method, kind, dtype, seed):
    A, p = with_spectrum(30, 24, rate ** np.arange(24), dtype, seed), k + more
    options = {"method": method, "rng": seed}
    if kind == "cur":
        f = gpucur.cur(A, p, n_cols=p + spare, n_rows=p + 1, **options)
    elif kind == "interpolative":
        f = gpucur.interpolative(A, p + spare, axis="rows", **options)
    else:
        A = A.conj().T @ A
        f = gpucur.nystrom(A, p, n_cols=p + spare, core="modified", **options)
    bounds, E = analysis.spectral_gap_bounds(f, A, k, p), A - f.truncate(k).to_dense()
    assert (np.linalg.svdvals(f.to_dense())[:k] >= bounds.singular_values - 1e-13).all()
    assert np.linalg.norm(E, 2) <= bounds.spectral + 1e-13
    assert np.linalg.norm(E) <= bounds.frobenius + 1e-13


def test_the_bounds_and_constants_are_the_papers(eager):
    A, k, p = decaying(40, 40), 3, 6
    f = gpucur.cur(eager.array(A), k, method=gpucur.UCS(p, exact=True))
    U, s, Vh = np.linalg.svd(A)
    a, b = (
        np.linalg.norm(V[p:, host(J)] @ np.linalg.pinv(V[:p, host(J)]), 2)
        for V, J in ((Vh, f.col_indices), (U.T, f.row_indices))
    )
    tau, added = s[p] / s[:k], k * (a + b) ** 2 * s[p] ** 2
    lower = s[:k] * (1 - tau**3 * a * b) / np.sqrt((1 + (tau * a) ** 2) * (1 + (tau * b) ** 2))
    expected = lower, np.sqrt(s[k] ** 2 + added), np.sqrt(np.sum(s[k:] ** 2) + added), a, b
    for found, value in zip(
        analysis.spectral_gap_bounds(f, eager.array(A), k, p), expected, strict=True
    ):
        assert_close(found, value, 1e-9)
    assert max(a, b) <= analysis.ucs_guarantee(40, p, 12).constant


def test_indices_that_miss_a_singular_vector_promise_nothing():
    A = np.diag([3.0, 2.0, 1.0])
    bounds = analysis.spectral_gap_bounds(gpucur.cur(A, col_indices=[1], row_indices=[0]), A)
    assert (bounds.column_constant, bounds.frobenius, *bounds.singular_values) == (
        np.inf,
        np.inf,
        0,
    )


def test_uniform_samples_of_theorem_6s_size_keep_its_constant():
    A = with_spectrum(30, 3000, 0.5 ** np.arange(30))
    size, constant, probability = analysis.uniform_guarantee(3000, 2, analysis.coherence(A, 2))
    draws = (np.random.default_rng(seed).permutation(3000)[:size] for seed in range(20))
    V = np.linalg.svd(A, full_matrices=False)[2][:2]
    assert size < 1000
    assert np.mean([1 / np.linalg.svdvals(V[:, J])[-1] <= constant for J in draws]) >= probability


def test_the_estimate_is_unbiased_and_within_its_spread():
    A = decaying(dtype=np.complex128)
    f = gpucur.cur(A, 8, rng=0)
    ratios = np.array([analysis.estimate_error(f, A, rng=s) for s in range(100)]) / f.error(A)
    assert np.mean(ratios**2) == pytest.approx(1, abs=0.05)
    assert np.std(ratios) < 1 / np.sqrt(2 * 32)


@pytest.mark.exhaustive
def test_the_analysis_runs_on_jax():
    A = decaying()
    check_properties(A, JAX.array(A))
    f = gpucur.cur(JAX.array(A), 8, method="lu", rng=0)
    bound = analysis.spectral_gap_bounds(f, JAX.array(A)).frobenius
    assert 0.7 < analysis.estimate_error(f, JAX.array(A), rng=0) / f.error(JAX.array(A)) < 1.3
    assert analysis.quality(f, JAX.array(A)).frobenius * best_error(A, 8) <= bound


def test_misuse_gets_a_clear_error():
    A = decaying()
    f = gpucur.cur(A, 4, core="intersection", rng=0)
    with pytest.raises(ValueError, match="core='projection'"):
        analysis.spectral_gap_bounds(f, A)
    with pytest.raises(TypeError, match="the result and the matrix in the order"):
        analysis.quality(A, f)
    with pytest.raises(ValueError, match="result's rank = 4"):
        analysis.quality(f, A, 5)
    with pytest.raises(ValueError, match="NaN"):
        analysis.coherence(A * np.nan, 2)

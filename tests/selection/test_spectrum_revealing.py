"""The factorisation and its swaps, against determinants and Schur complements formed in full."""

import math

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import gpucur
from benchmarks import datasets
from gpucur import SpectrumRevealing
from gpucur.inputs.conversion import as_matrix
from gpucur.selection.spectrum_revealing import eliminate, reveal, swap
from gpucur.selection.spectrum_revealing.pivoting import RULES, Sketched
from gpucur.selection.spectrum_revealing.truncated_lu import TruncatedLU
from tests.cases import assert_close, best_error, gaussian, scattered
from tests.libraries import host


def started(A, pivoting, count, threshold=0.9):
    omega = gaussian((20, len(A))).astype(A.dtype)
    lu = TruncatedLU(as_matrix(scipy.sparse.csr_array(A)), count, omega)
    eliminate(RULES[pivoting](lu, threshold), count)
    return lu, omega


def parts(A, rows, columns):
    """The intersection and the Schur complement."""
    W = A[np.ix_(rows, columns)]
    return W, A - A[:, columns] @ np.linalg.solve(W, A[rows])


@given(seed=st.integers(0, 1000), dtype=st.sampled_from([np.float64, np.complex128]))
def test_each_swap_gains_alpha_beta_and_keeps_the_sketch_exact(seed, dtype):
    A = scattered(40, 30, dtype, seed)
    lu, omega = started(A, "rook", 6)
    search = Sketched(lu, 0.9)
    while True:
        rows, columns = lu.down.pivots, lu.across.pivots
        W, S = parts(A, rows, columns)
        assert_close(lu.sketch.T * lu.across.scale, omega @ S, 1e-9)
        assert_close(lu.inverse / lu.across.scale, np.linalg.inv(W), 1e-9)
        i, j = (line.number for line in search.search())
        beta = np.abs(np.linalg.inv(A[np.ix_([*rows, i], [*columns, j])])).max()
        if swap(search, 2.0) is None:
            assert abs(S[i, j]) * beta < 2
            break
        after = A[np.ix_(lu.down.pivots, lu.across.pivots)]
        assert abs(np.linalg.det(after) / np.linalg.det(W)) == pytest.approx(abs(S[i, j]) * beta)
        assert abs(S[i, j]) * beta >= 2


@pytest.mark.parametrize("threshold", [1, 0.5])
@pytest.mark.parametrize("pivoting", ["complete", "rook"])
def test_pivots_pass_their_threshold(pivoting, threshold):
    A = scattered(60, 50)
    lu = started(A, pivoting, 25, threshold)[0]
    S = A.copy()
    for i, j in zip(lu.down.pivots, lu.across.pivots, strict=True):
        rivals = S if pivoting == "complete" else np.concatenate([S[i], S[:, j]])
        assert abs(S[i, j]) >= threshold * np.abs(rivals).max() * (1 - 1e-12)
        S -= np.outer(S[:, j], S[i]) / S[i, j]


@pytest.mark.parametrize("pivoting", ["complete", "rook"])
def test_markowitz_keeps_an_arrow_from_filling_in(pivoting):
    A = 0.95 * np.eye(12)
    A[0], A[:, 0] = 0.9, 0.9
    A[0, 0] = 1
    lu = started(A, pivoting, 1)[0]
    assert 0 not in (*lu.down.pivots, *lu.across.pivots)


def test_refactoring_changes_nothing_but_rounding():
    lu = started(scattered(40, 30, np.complex128), "rook", 8)[0]
    assert reveal(Sketched(lu, 0.9), 2.0) > 0
    before = [X.copy() for X in (lu.inverse, lu.across.coefficients, lu.down.coefficients)]
    lu.refactor()
    for X, Y in zip(
        (lu.inverse, lu.across.coefficients, lu.down.coefficients), before, strict=True
    ):
        assert_close(X, Y, 1e-10)


def errors(A, rank, pivoting, **options):
    """With the swaps off, and on."""
    results = [
        gpucur.cur(A, rank, method=SpectrumRevealing(pivoting, factor, 1), rng=0, **options)
        for factor in (math.inf, 2.0)
    ]
    assert results[0].swaps == 0 < results[1].swaps
    return [float(f.error(A)) for f in results]


def test_swaps_repair_a_rook_start():
    A = scipy.sparse.diags_array(1.3 ** np.arange(60)) @ datasets.mesh(8)[:60, :60]
    poor, repaired = errors(A, 12, "rook")
    assert repaired < 2.5 * best_error(A.toarray(), 12) < poor / 3


def test_swaps_repair_complete_pivoting_on_a_kahan_matrix():
    n, c = 40, 0.3
    kahan = (np.eye(n) - c * np.triu(np.ones((n, n)), 1)) * (
        0.999 * np.sqrt(1 - c * c)
    ) ** np.arange(n)[:, None]
    A = kahan.T @ kahan * np.outer(*[0.9999 ** np.arange(n)] * 2)
    poor, repaired = errors(A, n - 1, "complete", core="intersection")
    assert repaired < 30 * best_error(A, n - 1) < poor / 100


@pytest.mark.parametrize("pivoting", RULES)
def test_the_spectral_gap_bounds_hold(pivoting):
    A, k, size = scattered(80, 60) * 0.5 ** np.arange(60), 3, 24
    f = gpucur.cur(
        scipy.sparse.csr_array(A), n_cols=size, method=SpectrumRevealing(pivoting), rng=0
    )
    s, truncated = np.linalg.svdvals(A), f.truncate(k)
    slack = 2 * (2 * size * np.sqrt(A.size) * s[size]) ** 2
    assert slack < s[k] ** 2  # The bounds say something.
    assert np.linalg.norm(A - truncated.to_dense(), 2) <= np.sqrt(s[k] ** 2 + slack)
    assert (np.sqrt(s[:k] ** 2 - slack) <= truncated.S).all()
    assert (s[:k] * (1 + 1e-12) >= truncated.S).all()


@pytest.mark.parametrize("pivoting", RULES)
def test_dense_input_gives_the_sparse_choice(eager, pivoting):
    A, method = scattered(40, 30), SpectrumRevealing(pivoting, threshold=1)
    dense, sparse = (
        gpucur.cur(X, 6, n_rows=9, method=method, rng=0)
        for X in (eager.array(A), scipy.sparse.coo_array(A))
    )
    assert dense.U.shape == sparse.U.shape == (6, 9)
    assert float(dense.error(eager.array(A))) == pytest.approx(
        sparse.error(scipy.sparse.coo_array(A)), rel=0.2
    )
    assert len(set(host(dense.row_indices))) == 9


@pytest.mark.parametrize("pivoting", RULES)
def test_a_structural_rank_below_the_count_is_recovered(pivoting):
    A = scipy.sparse.lil_array((50, 40), dtype=np.float32)
    A[7], A[:, 3] = 1 + np.arange(40), 2
    f = gpucur.cur(A, 10, method=SpectrumRevealing(pivoting), rng=0)
    assert len(set(f.col_indices)) == len(set(f.row_indices)) == 10
    assert_close(f.to_dense(), A.toarray(), 1e-5)

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import norm

import gpucur
from benchmarks import datasets
from tests.cases import assert_close, gaussian, scattered

A = scattered(50, 40)
A[::7] = A[:, 5:12] = 0


def messy():
    """Duplicates, unsorted indices and stored zeros."""
    i, j = np.nonzero(A)
    rows, order = np.tile(i, 3), np.argsort(np.tile(i, 3), kind="stable")
    values = np.concatenate([A[i, j] / 2, A[i, j] / 2, 0 * A[i, j]])
    columns = np.concatenate([j, j, (j + 1) % 40])
    return sp.csr_array(
        (values[order], columns[order], np.searchsorted(rows[order], range(51))), A.shape
    )


def wide_indices():
    S = sp.csr_array(A)
    S.indices, S.indptr = S.indices.astype(np.int64), S.indptr.astype(np.int64)
    return S


FORMS = [
    getattr(sp, f"{name}_{kind}")(A)
    for name in ("csc", "coo", "lil", "dok", "bsr", "dia")
    for kind in ("array", "matrix")
]


@pytest.mark.parametrize("S", [*FORMS, messy(), wide_indices()], ids=lambda S: type(S).__name__)
def test_every_form_gives_the_result_of_canonical_csr_and_is_left_alone(S):
    before = repr(S), [np.copy(getattr(S, name, 0)) for name in ("indices", "row")]
    f, plain = (gpucur.cur(X, 8, rng=0) for X in (S, sp.csr_array(A)))
    np.testing.assert_array_equal(f.col_indices, plain.col_indices)
    np.testing.assert_array_equal(f.to_dense(), plain.to_dense())
    assert sp.isspmatrix(f.C) == sp.isspmatrix(S)
    np.testing.assert_equal((repr(S), [getattr(S, name, 0) for name in ("indices", "row")]), before)


@pytest.mark.parametrize("core", ["projection", "intersection"])
def test_a_sparse_result_is_the_dense_one_for_its_indices(method, core):
    B = A + 1j * np.roll(A, 7, axis=0)
    S = sp.csr_array(B)
    f = gpucur.cur(S, 4, n_cols=6, n_rows=9, method=method, core=core, rng=0)
    assert sp.issparse(f.C)
    assert sp.issparse(f.R)
    C, R, F = f.C.toarray(), f.R.toarray(), f.to_dense()
    np.testing.assert_array_equal(C, B[:, f.col_indices])
    np.testing.assert_array_equal(R, B[f.row_indices])
    U = np.linalg.pinv(C, 1e-13) @ B @ np.linalg.pinv(R, 1e-13) if core == "projection" else f.U
    assert np.abs(F - C @ U @ R).max() < 1e-9 * max(np.abs(B).max(), np.abs(F).max())
    for given in (S, B):
        assert f.error(given) == pytest.approx(np.linalg.norm(B - F))
        assert f.error(given, 2) == pytest.approx(np.linalg.norm(B - F, 2))


def test_every_method_of_a_result_knows_the_empty_rows_and_columns():
    S, x = sp.csr_array(A), gaussian((40, 3))
    for f in (
        gpucur.cur(S, 5, rng=0),
        *(gpucur.interpolative(S, 5, axis=a, rng=0) for a in ("columns", "rows")),
    ):
        F, (U, s, Vh), operator = f.to_dense(), f.svd(), f.as_linear_operator()
        assert f.shape == f.truncate(2).shape == A.shape
        assert f.error(S) == pytest.approx(np.linalg.norm(A - F))
        for found, expected in (
            (f @ x, F @ x),
            (A.T @ f, A.T @ F),
            ((U * s) @ Vh, F),
            (U.T @ U, np.eye(5)),
            (operator @ x, F @ x),
            (operator.H @ A, F.T @ A),
        ):
            assert_close(found, expected, 1e-12)
    R = f.skeleton.toarray()
    np.testing.assert_array_equal(R, A[f.indices])
    assert_close(f.coefficients, A @ np.linalg.pinv(R), 1e-10)


def test_given_indices_are_kept_even_if_empty(method):
    f = gpucur.cur(sp.csr_array(A), col_indices=[6, 30, 2], method=method, rng=0)
    assert f.col_indices.tolist() == [6, 30, 2]
    np.testing.assert_array_equal(f.C.toarray(), A[:, [6, 30, 2]])
    np.testing.assert_array_equal(f.R.toarray(), A[f.row_indices])


def test_scores_and_tolerances_match_the_dense_matrix():
    B = A * 0.6 ** np.arange(40)
    S = sp.csr_array(B)
    for axis in ("columns", "rows"):
        exact = gpucur.leverage_scores(B, 4, axis=axis, method="exact")
        assert_close(gpucur.leverage_scores(S, 4, axis=axis, rng=0), exact, 1e-6)
    for decompose in (gpucur.cur, gpucur.interpolative):
        f = decompose(S, tol=1e-5, rng=0)
        assert np.linalg.norm(B - f.to_dense()) <= 1e-5 * np.linalg.norm(B)
        assert f.rank <= decompose(B, tol=1e-5, rng=0).rank + 2


@pytest.mark.parametrize("method", ["auto", "lu", "spectrum_revealing"])
@pytest.mark.parametrize("core", ["standard", "modified"])
def test_nystrom_gives_the_dense_factor_for_its_indices(method, core):
    f = gpucur.nystrom(sp.csr_array(A.T @ A), 6, method=method, core=core, rng=0)
    assert_close(
        f.to_dense(), gpucur.nystrom(A.T @ A, indices=f.indices, core=core).to_dense(), 1e-10
    )
    assert_close(f.transform(sp.csr_array(A.T @ A)), f.factor, 1e-10)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint64])
def test_integers_and_booleans_are_promoted(dtype):
    f = gpucur.cur(sp.coo_array((A > 0).astype(dtype)), 5, rng=0)
    assert f.dtype == np.float64
    np.testing.assert_array_equal(f.C.toarray(), (A > 0)[:, f.col_indices])


@pytest.mark.large
def test_ten_million_rows_and_columns_need_little_memory():
    rng, n = np.random.default_rng(0), 10**7
    S = sp.coo_array((rng.pareto(1.5, 10**6), rng.integers(n, size=(2, 10**6))), shape=(n, n))
    tracemalloc.start()
    f = gpucur.cur(S, 100, rng=0)
    error, peak = f.truncate(50).error(S), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2e9
    assert (f.C.shape, f.R.shape) == ((n, 100), (100, n))
    # So few entries share a line that the singular values are nearly the entries.
    assert error == pytest.approx(np.linalg.norm(np.sort(S.data)[:-50]), rel=1e-3)


def test_no_selector_makes_a_sparse_matrix_dense(method):
    S = datasets.mesh(55)
    tracemalloc.start()
    gpucur.cur(S, 5, method=method, rng=0).error(S)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * S.shape[0] ** 2 / 5


@pytest.mark.parametrize(
    ("name", "rank", "ratio"),
    # Over the error of the SVD. On the meshes, pivoted QR reaches 1.166 and 1.105.
    [
        ("hepth", 50, 1.05),
        ("dexter", 50, 1.085),
        ("msc04515", 100, 1.05 * 1.166),
        ("sherman3", 100, 1.05 * 1.105),
    ],
)
def test_auto_is_good_on_graphs_and_meshes(name, rank, ratio):
    try:
        S = getattr(datasets, name)() if rank == 50 else datasets.suitesparse(name)
    except FileNotFoundError:
        pytest.skip(f"{name} is not in the folder that GPUCUR_DATA names")
    s = sp.linalg.svds(S, rank, tol=1e-3, v0=gaussian(min(S.shape)), return_singular_vectors=False)
    assert gpucur.cur(S, rank, rng=0).error(S) <= ratio * np.sqrt(norm(S) ** 2 - s @ s)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda S: gpucur.cur(S * np.nan, 3), ValueError, "NaN"),
        (lambda S: gpucur.cur(S * np.inf, 3, method="uniform"), ValueError, "infinity"),
        (lambda S: gpucur.cur(S, 3, method=gpucur.UCS(exact=True)), ValueError, "toarray"),
        (lambda S: gpucur.leverage_scores(S, 3, method="exact"), ValueError, "'randomized'"),
        (lambda S: gpucur.linalg.svd(S), ValueError, "randomized_svd"),
        (lambda S: gpucur.cur(sp.coo_array(np.ones(3)), 1), ValueError, "2 dimensions"),
        (lambda S: gpucur.cur(sp.eye_array(10**6), 10**6), MemoryError, "GB"),
    ],
)
def test_bad_requests_get_a_clear_error(call, error, message):
    with pytest.raises(error, match=message):
        call(sp.csr_array(A))

"""`Standardized` and `Entries`, against the arrays that they stand for."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator
from sklearn.preprocessing import StandardScaler

import gpucur
from gpucur import Entries, Standardized, cur, interpolative
from gpucur.inputs import as_matrix
from gpucur.matrices import streamed
from tests.cases import Recorded, assert_close, eps, gaussian, laplace, relative_error, scattered
from tests.libraries import da, host

KINDS = {
    "dense": np.asarray,
    "sparse": scipy.sparse.csc_array,
    "on disk": lambda A: Recorded(A, (25, 20)),
    "Dask": lambda A: da.from_array(A, (30, 20)),
}


@pytest.fixture(params=KINDS)
def kind(request, monkeypatch):
    monkeypatch.setattr(streamed, "TILE_ENTRIES", 500)
    return KINDS[request.param]


def table(dtype=np.float64):
    """Sparse columns; and constant, empty, distant, huge and tiny ones."""
    A = scattered(70, 30, dtype).astype(dtype)
    A[:, 0], A[:, 1], A[:, 2] = 0.1, 0, 1e5 + gaussian(70)
    A[:, 3] *= 1e25
    A[:, 4] *= 1e-25
    return A


def standardised(A):
    A = A.astype(np.result_type(A, float))
    deviations = np.nanstd(A, axis=0)
    varies = deviations > 1e-14 * abs(np.nanmean(A, axis=0))
    return np.nan_to_num((A - np.nanmean(A, axis=0)) / np.where(varies, deviations, np.inf))


def test_the_view_is_the_standardised_array_in_all_that_is_asked_of_it(kind, dtype):
    A = table(dtype)
    A[::3, 5] = A[:30, 2] = np.nan
    S, expected, close = Standardized(kind(A), missing="mean"), standardised(A), 2e3 * eps(dtype)
    close = max(close, 1e-10)  # The reference loses digits on the distant column.
    assert S.dtype == dtype
    assert_close(S.to_dense(), expected, close)
    for view, dense in ((as_matrix(S), expected), (as_matrix(S).T, expected.T)):
        X, Y = gaussian((3, len(dense)), dtype), gaussian((3, dense.shape[1]), dtype)
        assert_close(view.row_norms(), np.linalg.norm(dense, axis=1), close)
        assert_close(view.premultiply(X), X @ dense, close)
        assert_close(view.rows(np.array([27, 2])), dense[[27, 2]], close)
        assert_close(view.rows_part(np.array([27, 2]), 3, 9), dense[[27, 2], 3:12], close)
        assert_close(view.diagonal(), dense.diagonal(), close)
        assert_close(view.residual_norms(X.T, Y), np.linalg.norm(dense - X.T @ Y, axis=1), close)


@pytest.mark.parametrize(("center", "scale"), [(True, False), (False, True), (False, False)])
def test_centring_and_scaling_are_scikit_learns(kind, center, scale):
    A = scattered(70, 30)
    A[:, 0] = 3
    S, scaler = (
        Standardized(kind(A), center, scale),
        StandardScaler(with_mean=center, with_std=scale),
    )
    assert_close(S.to_dense(), scaler.fit_transform(A), 1e-13)
    assert_close(S.to_dense() * S.scales + S.means, A, 1e-13)


def test_results_are_those_of_the_standardised_array(kind):
    S, expected = Standardized(kind(table())), standardised(table())
    for f in (cur(S, 8, rng=0), interpolative(S, tol=0.5, rng=0), interpolative(S, 8, axis="rows")):
        assert f.error(S) == pytest.approx(np.linalg.norm(f.to_dense() - expected))
    assert cur(S, 8, rng=0).error(S) < 1.03 * cur(expected, 8, rng=0).error(expected)


def test_a_batch_on_any_library(lib):
    batch = np.stack([table(), gaussian((70, 30))])
    S = Standardized(lib.array(batch))
    assert_close(S.to_dense(), np.stack([standardised(A) for A in batch]), 1e-10)
    assert_close(interpolative(S, 5, rng=0).means, batch.mean(axis=1), 1e-13)


def test_under_jit_it_has_gradients_and_nan_for_nan():
    A, indices = gaussian((30, 12)) + 5, np.array([1, 5, 7])

    def loss(A, standardise):
        return (interpolative(standardise(A), indices=indices).coefficients ** 2).sum()

    slope = jax.jit(jax.grad(loss), static_argnums=1)
    assert_close(slope(A, Standardized), slope(A, lambda A: (A - A.mean(0)) / A.std(0)), 1e-10)
    A[2, 3] = np.nan
    assert np.isnan(jax.jit(loss, static_argnums=1)(A, Standardized))


def test_a_result_keeps_the_labels_means_and_scales_through_a_file(tmp_path):
    frame = pd.DataFrame(gaussian((40, 9)) + 7).add_prefix("gene ").astype("Float64")
    frame.iloc[3, 4] = pd.NA
    gpucur.save(tmp_path / "f", cur(Standardized(frame, missing="mean"), 3, rng=0))
    f = gpucur.load(tmp_path / "f")
    assert_close(f.means, frame.mean().to_numpy(float), 1e-14)
    assert_close(f.scales, frame.std(ddof=0).to_numpy(float), 1e-13)
    assert list(f.C.columns) == list(f.col_labels) == list(frame.columns[f.col_indices])
    assert cur(np.eye(3), 2).means is None


def test_sparse_counts_are_not_made_dense():
    counts = scipy.sparse.random_array((4000, 5000), density=1e-3, rng=0, format="csr")
    tracemalloc.start()
    f = cur(S := Standardized(counts), 10, rng=0)
    error = f.error(S)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4000 * 5000 * 8 / 10
    assert 0.99 < error / (4000 * np.count_nonzero(counts.sum(axis=0))) ** 0.5 < 1


@pytest.mark.parametrize(("value", "message"), [(np.nan, "missing='mean'"), (np.inf, "infinity")])
def test_a_bad_value_is_reported_with_its_column(kind, value, message):
    A = table()
    A[40, 7] = value
    with pytest.raises(ValueError, match=f"Column 7 .*{message}"):
        Standardized(kind(A))


def test_an_operator_is_refused():
    with pytest.raises(ValueError, match="no operator"):
        Standardized(aslinearoperator(table()))


def test_entries_give_the_results_of_their_array(lib):
    A = laplace(90, 60)
    held = lib.array(A)
    take = as_matrix(held).backend

    def block(rows, columns):
        return take.take_columns(take.take_rows(held, take.asarray(rows)), take.asarray(columns)).mT

    f = cur(E := Entries(block, A.shape), 8, rng=0)
    np.testing.assert_array_equal(host(f.C), A[:, host(f.col_indices)])
    assert float(f.error(E)) / np.linalg.norm(A) == pytest.approx(relative_error(f, A))
    assert relative_error(f, A) < 1.2 * relative_error(cur(A, 8, rng=0), A)


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
def test_a_cross_to_a_tolerance_reads_little_more_than_one_of_its_rank(tol):
    A, reads = laplace(2000, 1500), []

    def block(rows, columns):
        reads.append(len(rows) * len(columns))
        return A[rows[:, None], columns]

    options = {"method": "cross", "core": "intersection", "rng": 0}
    f = cur(Entries(block, A.shape), tol=tol, **options)
    searching, reads[:] = sum(reads), []
    cur(Entries(block, A.shape), f.rank, **options)
    assert relative_error(f, A) <= tol
    assert searching <= 1.5 * sum(reads)


def test_nystrom_of_entries_and_entries_under_jit():
    def block(x, rows, columns):
        return jnp.exp(-((x[rows, None] - x[columns]) ** 2))

    def error(x):
        return gpucur.nystrom(Entries(lambda *at: block(x, *at), (50, 50)), 12, rng=0).trace_error

    x = jnp.linspace(0, 2, 50)
    assert jax.jit(error)(x) < 1e-6
    with pytest.raises(ValueError, match="differentiated"):
        jax.grad(error)(x)


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda i, j: np.ones((len(j), len(i))), ValueError, "gave shape"),
        (lambda i, j: np.ones(len(i)), ValueError, "gave shape"),
        (lambda i, j: None, ValueError, "gave shape"),
        (lambda i, j: np.where(i[:, None] + 0 * j == 7, np.nan, 1), ValueError, "at row 7"),
        (lambda i, j: np.emath.sqrt(-1.0 * i[:, None] * j), TypeError, "complex dtype"),
        (np.eye(3), TypeError, "Pass a function"),
    ],
)
def test_a_faulty_function_gets_a_clear_error(function, error, message):
    with pytest.raises(error, match=message):
        cur(Entries(function, (20, 10)), 3)

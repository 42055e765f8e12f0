"""The order of a result's picks."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.datasets import load_digits

import gpucur
from gpucur import cur, interpolative, nystrom
from gpucur.analysis import ranking
from tests.cases import decaying, degenerate, drifting, eps, laplace, pulses
from tests.libraries import host


def errors_in_order(A, indices):
    A = A.astype(np.result_type(A, float))
    Q = np.linalg.qr(A[:, host(indices)])[0]
    parts = (Q[:, :j] @ (Q[:, :j].conj().T @ A) for j in range(Q.shape[1] + 1))
    return np.array([np.linalg.norm(A - part) for part in parts]) / np.linalg.norm(A)


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_the_errors_are_those_of_the_first_picks(lib, dtype):
    A = decaying(dtype=dtype)
    f = cur(lib.array(A), col_indices=np.arange(19), row_indices=np.arange(7))
    for axis, side, count in (("columns", A, 19), ("rows", A.T, 7)):
        r = ranking(lib.array(A), f, axis)
        assert sorted(host(r.indices)) == list(range(count))
        np.testing.assert_allclose(host(r.errors), errors_in_order(side, r.indices), rtol=1e-3)


def test_landmarks_are_ranked_by_the_trace(eager):
    K = drifting(0)
    r = ranking(eager.array(K), nystrom(eager.array(K), 30, rng=0))
    for j in (1, 5, 12, 30):
        error = nystrom(K, indices=host(r.indices)[:j]).trace_error
        assert host(r.errors)[j] == pytest.approx(error / 300)
        assert error**0.5 < 1.15 * nystrom(K, j, rng=0).trace_error ** 0.5


@pytest.mark.parametrize(("A", "slack"), [(load_digits().data, 1.05), (laplace(400, 300), 1.3)])
def test_the_first_picks_are_nearly_as_good_as_a_fresh_choice(A, slack):
    """Of the kernel's forty picks, even the best alone errs 1.16 times as much as a fresh one."""
    errors = ranking(A, interpolative(A, 40, rng=0)).errors * np.linalg.norm(A)
    for j in (1, 2, 4, 7, 10, 20, 30):
        assert errors[j] < slack * interpolative(A, j, rng=0).error(A)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_picks_beyond_the_numerical_rank_come_last(dtype):
    for A in degenerate(dtype=dtype).values():
        errors = ranking(A, interpolative(A, 20, rng=0)).errors
        assert errors[8] < 100 * eps(dtype)
        assert (np.diff(errors) <= 0).all()
    A = pulses().astype(dtype)
    errors = ranking(A, interpolative(A, 60, rng=0)).errors * np.linalg.norm(A)
    # Here, each pick lowers the error by a factor of about three.
    assert errors[8] < interpolative(A, 7, rng=0).error(A)


def test_labels_sparse_matrices_batches_and_jit():
    A = decaying()
    table = pd.DataFrame(A).add_prefix("c")
    g = interpolative(table, 6, rng=0)
    r, plain = ranking(table, g), interpolative(A, indices=g.indices)
    assert list(r.labels) == list(table.columns[r.indices])
    np.testing.assert_allclose(ranking(scipy.sparse.csr_array(A), plain).errors, r.errors)
    np.testing.assert_allclose(jax.jit(ranking)(A, plain).errors, r.errors)
    batch = np.stack([A, 0 * A])
    both = ranking(batch, interpolative(batch, indices=g.indices)).errors
    np.testing.assert_allclose(both, [r.errors, 0 * r.errors])


def test_a_result_without_such_picks_is_refused():
    A = decaying()
    with pytest.raises(ValueError, match="other axis"):
        ranking(A, interpolative(A, 3, axis="rows"))
    with pytest.raises(TypeError, match="then the result"):
        ranking(gpucur.cur(A, 3), A)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from gpucur.linalg import pivoted_qr
from tests.cases import (
    assert_close,
    assert_distinct,
    decaying,
    degenerate,
    eps,
    gaussian,
    laplace,
    pulses,
    with_spectrum,
)
from tests.libraries import host


def residual(A, factors):
    """The relative error, once the factors are seen to have their form."""
    Q, R, order = map(host, factors)
    assert Q.dtype == R.dtype == A.dtype
    assert_distinct(order, A.shape[1], A.shape[1])
    assert_close(Q.conj().T @ Q, np.eye(len(R)), 50 * eps(A.dtype))
    assert not np.tril(R, -1).any()
    return np.linalg.norm(A[:, order] - Q @ R) / (np.linalg.norm(A) or 1)


def trailing_norms(R):
    return np.cumsum((abs(R) ** 2).sum(axis=1)[::-1])[::-1] ** 0.5


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_a_batch_of_any_ranks_is_factored_whole(lib, dtype):
    batch = np.stack([gaussian((60, 40), dtype), *degenerate(dtype=dtype).values()])
    factors = [host(X) for X in pivoted_qr(lib.array(batch), rng=0)]
    for i, A in enumerate(batch):
        assert residual(A, [X[i] for X in factors]) < 30 * eps(dtype)


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (5, 1), (30, 70), (180, 400)])
def test_any_shape(shape):
    factors = pivoted_qr(A := gaussian(shape), rng=0)
    assert factors.R.shape == (min(shape), shape[1])
    assert residual(A, factors) < 1e-14


@pytest.mark.parametrize(
    "A",
    [laplace(400, 300), pulses(), with_spectrum(300, 300, 1 / np.arange(1, 301))],
    ids=["kernel", "tails", "slow"],
)
def test_trailing_norms_are_near_lapacks(A):
    factors = pivoted_qr(A, rng=0)
    assert residual(A, factors) < 1e-14
    ours, theirs = map(trailing_norms, (factors.R, scipy.linalg.qr(A, pivoting=True)[1]))
    seen = theirs[: min(A.shape)] > 1e-13 * theirs[0]
    # Where each column lowers them several times, they may lag by one column.
    allowed = np.maximum(1.3 * theirs, np.r_[theirs[0], theirs[:-1]])[: min(A.shape)]
    assert (ours[seen] <= allowed[seen]).all()


@pytest.mark.parametrize("shape", [(90, 70), (400, 300)])
@pytest.mark.parametrize("tol", [1e-3, 1e-9])
def test_it_stops_at_a_rank_or_a_tolerance(eager, shape, tol):
    A = with_spectrum(*shape, 0.6 ** np.arange(60))
    Q, R, order = map(host, pivoted_qr(eager.array(A), tol=tol, rng=0))
    assert residual(A, (Q, R, order)) <= tol < residual(A, (Q[:, :-1], R[:-1], order))
    for options in ({}, {"tol": tol}):
        assert pivoted_qr(eager.array(A), 5, rng=0, **options).R.shape == (5, shape[1])


def test_gradients_are_those_at_a_fixed_order():
    A, weights = decaying(12, 9), gaussian((6, 9))

    def loss(A):
        Q, R, order = pivoted_qr(A, 6, rng=0)
        return jnp.sum(R**2 * weights) + jnp.sum(Q**4), order

    def by_jax(A):
        Q = jnp.linalg.qr(A[:, order[:6]])[0]
        return jnp.sum((Q.T @ A[:, order]) ** 2 * weights) + jnp.sum(Q**4)

    slope, order = jax.jit(jax.grad(loss, has_aux=True))(A)
    assert_close(slope, jax.jit(jax.grad(by_jax))(A), 1e-9)


def test_what_cannot_be_done_is_said():
    with pytest.raises(ValueError, match="NaN"):
        pivoted_qr(np.full((4, 3), np.nan))
    with pytest.raises(ValueError, match="at most"):
        pivoted_qr(np.eye(3), 4)
    with pytest.raises(ValueError, match="Pass rank"):
        jax.eval_shape(lambda A: pivoted_qr(A, tol=0.1), np.eye(3))
    with pytest.warns(RuntimeWarning, match="below the rounding error"):
        pivoted_qr(laplace(400, 300).astype(np.float32), tol=1e-12)

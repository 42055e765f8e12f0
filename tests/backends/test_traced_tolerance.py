"""A tolerance with a ceiling under `jit`, `vmap` and `grad`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpucur
from tests.cases import assert_distinct, decaying, gaussian, with_spectrum

TOL, CEILING = 1e-3, 30


def symmetric(A):
    return A @ A.mT


def error_with_leading_picks(name, f, A, k):
    """By NumPy alone."""
    if name == "nystrom":
        C = A[:, f.indices[:k]]
        return np.trace(A - C @ np.linalg.pinv(C[f.indices[:k]]) @ C.T) / np.trace(A)
    Q = np.linalg.qr(A[:, (f.col_indices if name == "cur" else f.indices)[:k]])[0]
    P = np.linalg.qr(A[f.row_indices[:k]].T)[0] if name == "cur" else np.eye(A.shape[1])
    return np.linalg.norm(A - Q @ Q.T @ A @ P @ P.T) / np.linalg.norm(A)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("interpolative", "auto"),
        ("cur", "auto"),
        ("nystrom", "auto"),
        *(pytest.param(name, "lu", marks=pytest.mark.large) for name in ("cur", "nystrom")),
    ],
)
def test_each_item_says_how_many_picks_it_needs(name, method):
    items = [decaying(), with_spectrum(60, 40, np.ones(4)), gaussian((60, 40))]
    batch = np.stack([*items, np.full((60, 40), np.nan)])
    batch = symmetric(batch) if name == "nystrom" else batch
    verb = getattr(gpucur, name)
    found = jax.jit(jax.vmap(lambda A: verb(A, CEILING, tol=TOL, method=method, rng=0)))(batch)
    assert found.rank == CEILING
    assert found.converged.tolist() == [True, True, False, False]
    assert found.effective_rank.tolist()[1:3] == [4, CEILING]
    assert np.isnan(found.to_dense()[3]).all()
    for i in (0, 1):
        f = jax.tree.map(lambda x, i=i: np.asarray(x[i]), found)
        k, A = int(f.effective_rank), batch[i]
        assert_distinct(f.col_indices if name == "cur" else f.indices, CEILING, A.shape[1])
        errors = [error_with_leading_picks(name, f, A, count) for count in (k, k - 1)]
        assert errors[0] <= TOL < errors[1]
        assert f.error(A) <= TOL * np.linalg.norm(A) * (2 if name == "nystrom" else 1)


@pytest.mark.large
@pytest.mark.parametrize("name", ["interpolative", "cur", "nystrom"])
def test_gradients_are_those_at_fixed_picks(name):
    """The rank is below the ceiling, so there are surplus picks."""
    right, weights = gaussian((5, 20), seed=1), gaussian((20, 20), seed=2)

    def loss(left):
        A = symmetric(left) if name == "nystrom" else left @ right
        return jnp.sum(getattr(gpucur, name)(A, 12, tol=1e-8, rng=0).to_dense() * weights)

    left = gaussian((20, 5))
    exact = (weights + weights.T) @ left if name == "nystrom" else weights @ right.T
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(left), exact, atol=1e-6)


@pytest.mark.large
@pytest.mark.parametrize(
    "options", [{"core": "intersection"}, {"core": "intersection", "method": "cross"}]
)
def test_a_result_that_cannot_be_cut_is_judged_whole(options):
    A = decaying()
    f = jax.jit(lambda A: gpucur.cur(A, 99, tol=TOL, rng=0, **options))(A)
    assert (f.rank, int(f.effective_rank), bool(f.converged)) == (40, 40, True)
    assert f.error(jnp.asarray(A)) <= TOL * np.linalg.norm(A)

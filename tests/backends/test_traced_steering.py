"""Steering under `jit`, and results as the carry of a loop."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpucur
from gpucur import cur, interpolative, nystrom
from tests.cases import assert_distinct, decaying, drifting, relative_error

VERBS = [interpolative, cur, nystrom]


@pytest.mark.parametrize("verb", VERBS)
def test_a_result_has_one_structure_however_it_was_chosen(verb):
    X = jnp.asarray(decaying(30, 3))
    K = gpucur.KernelMatrix(X) if verb is nystrom else X @ X.T
    kept = {"col_indices": [1, 2], "row_indices": [1, 2]} if verb is cur else {"indices": [1, 2]}

    def results():
        first = verb(K, 2, rng=0)
        return (
            first,
            verb(K, 2, method="lu"),
            verb(K, 2, tol=0.1),
            verb(K, start=first),
            verb(K, **kept),
        )

    first, *others = jax.eval_shape(results)
    for other in others:
        assert jax.tree.structure(other) == jax.tree.structure(first)
        assert jax.tree.leaves(other) == jax.tree.leaves(first)


def test_a_result_keeps_its_own_method_through_a_compiled_function():
    A = decaying()
    results = [interpolative(A, 3, method=name) for name in ("lu", "spectrum_revealing", "qr")]
    same = jax.jit(lambda f: f)
    for f in results:
        for g in (same(f), pickle.loads(pickle.dumps(same(f)))):
            assert (g.method, g.swaps, g.effective_rank) == (f.method, f.swaps, 3)
    either = jax.jit(lambda flag, f, g: jax.lax.cond(flag, lambda: f, lambda: g))
    assert [either(flag, *results[:2]).method for flag in (True, False)] == [
        f.method for f in results[:2]
    ]
    seen = []
    jax.eval_shape(lambda f: seen.append(f.method), results[2])
    assert seen == ["qr"]
    item = jax.tree.map(lambda X: X[1], interpolative(np.stack([A, A]), 3, method="lu"))
    assert (item.method, item.shape) == ("lu", A.shape)


@pytest.mark.parametrize("verb", VERBS)
def test_a_scan_follows_a_drifting_kernel(jax32, verb):
    kernels = np.stack([drifting(3 * step, 120) for step in range(12)]).astype(np.float32)

    def step(f, K):
        f = verb(K, start=f, rng=0)
        return f, (f._chosen()["columns"], f.error(K))

    first = jax.tree.map(jnp.asarray, verb(kernels[0], 12, rng=0))
    _, (indices, errors) = jax.lax.scan(step, first, kernels)
    assert 0 < np.count_nonzero(np.diff(indices, axis=0), axis=1).max() <= 3
    assert errors.mean() < 1.1 * np.mean([verb(K, 12, rng=0).error(K) for K in kernels])


@pytest.mark.parametrize("options", [{}, {"tol": 0.1}], ids=["rank", "tol"])
@pytest.mark.parametrize("verb", VERBS)
def test_traced_wishes_are_honoured_or_give_nan(jax32, verb, options):
    K = drifting(0, 60).astype(np.float32)
    names = ("col_indices", "exclude_cols") if verb is cur else ("indices", "exclude")
    steer = jax.jit(
        lambda K, *wishes: verb(K, 16, rng=0, **dict(zip(names, wishes, strict=True)), **options)
    )
    places = np.arange(60)
    f = steer(K, np.array([9, 2]), places >= 30)
    indices = f._chosen()["columns"]
    assert_distinct(indices, 16, 30)
    assert indices[:2].tolist() == [9, 2]
    assert relative_error(f, K) < 0.15
    for kept, banned in (([9, 2], places >= 15), ([9, 40], places >= 30), ([9, 60], places < 0)):
        assert np.isnan(steer(K, np.array(kept), banned).to_dense()).all()


def test_gradients_are_those_at_the_steered_picks():
    A = jnp.asarray(decaying())
    start = jax.tree.map(jnp.asarray, interpolative(decaying(seed=1), 5, rng=0))

    def loss(A, **options):
        g = interpolative(A, 5, balance=False, rng=0, **options)
        return (g.coefficients**2).sum(), g.indices

    found, indices = jax.jit(jax.grad(lambda A: loss(A, start=start, exclude=[3]), has_aux=True))(A)
    fixed = jax.jit(jax.grad(lambda A: loss(A, indices=indices)[0]))(A)
    np.testing.assert_allclose(found, fixed, atol=1e-9)

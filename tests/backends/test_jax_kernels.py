"""JAX's reductions and factorisations, which are shaped to compile quickly, against NumPy."""

import jax
import numpy as np
import pytest

from gpucur.backends.jax import BACKEND
from gpucur.fused import guarded_or_robust, householder_lq, reduced_svd
from tests.cases import assert_close, gaussian

AXES = (-1, 0, (-2, -1), None)


def test_reductions_agree_with_numpy_and_keep_nan():
    X = gaussian((3, 40))
    X[1, 7], X[2, 0] = np.nan, np.inf

    def reductions(xp, X):
        inputs = {"sum": X, "max": X, "min": X, "any": X > 2, "all": X > -2}
        return [
            getattr(xp, name)(values, axis=axis, keepdims=keep)
            for name, values in inputs.items()
            for axis, keep in zip(AXES, (True, False, True, False), strict=True)
        ]

    found = jax.jit(lambda X: reductions(BACKEND.xp, X))(X)
    for ours, right in zip(found, reductions(np, X), strict=True):
        assert (ours.shape, ours.dtype) == (right.shape, right.dtype)
        np.testing.assert_allclose(ours, right, rtol=1e-13)


def test_a_small_reduction_is_not_split():
    program = jax.jit(lambda x: BACKEND.xp.max(x * x)).lower(np.ones(2000, "f")).compile()
    assert "reduce-window" not in program.as_text()


def test_reductions_have_second_derivatives():
    def value(x):
        return BACKEND.xp.sum(x**3) + BACKEND.xp.max(x) ** 2

    x = gaussian(40)
    assert_close(jax.jit(jax.hessian(value))(x), np.diag(6 * x + 2 * (x == x.max())), 1e-14)


@pytest.mark.parametrize("shape", [(40, 90), (2, 12, 30), (170, 400)])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_factorisations_of_the_transpose_give_those_of_the_matrix(shape, dtype):
    X = gaussian(shape, dtype)
    G = X @ X.conj().mT

    def factors(X, G):
        hermitian = BACKEND.cholesky_and_inverse(G), BACKEND.eigh(G), BACKEND.diagonal(G)
        return *hermitian, householder_lq(X), reduced_svd(X)

    (C, inverse), (values, V), own, (L, Q), (U, s, Vh) = jax.device_get(jax.jit(factors)(X, G))
    assert_close(C, np.linalg.cholesky(G), 1e-13)
    assert_close(inverse, np.linalg.inv(C), 1e-13)
    assert_close(values, np.linalg.eigvalsh(G)[..., ::-1], 1e-13)
    assert_close(G @ V, V * values[..., None, :], 1e-13)
    assert np.array_equal(own, np.linalg.diagonal(G))
    assert_close(np.tril(L) @ Q, X, 1e-13)
    assert_close(U * s[..., None, :] @ Vh, X, 1e-13)


def test_a_batch_takes_the_guarded_factorisation_even_under_vmap():
    def which(X):
        return guarded_or_robust(X, lambda X: X + 1, lambda X: X + 2)

    X = jax.numpy.zeros((3, 4, 5))
    assert np.all(which(X) == 1)
    assert np.all(jax.vmap(jax.jit(which))(X) == 1)
    assert np.all(which(X[0]) == (1 if BACKEND.on_gpu else 2))

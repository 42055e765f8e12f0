"""The factorisations on JAX."""

from gpucur.backends import Array, jax_linalg
from gpucur.backends.jax import BACKEND

reduced_svd = jax_linalg.svd


def householder_lq(X: Array) -> tuple[Array, Array]:
    Q, R = jax_linalg.qr(X.mT)
    return R.mT, Q.mT


def lu_pivots(X: Array) -> Array:
    permutation = jax_linalg.lu_permutation(X.mT)
    return permutation[..., : X.shape[-2]].astype(BACKEND.default_dtype("indexing"))


def solve_definite(A: Array, b: Array) -> Array:
    inverse = jax_linalg.cholesky_and_inverse(A)[1]
    return inverse.mT @ (inverse @ b)

"""The factorisations on JAX."""

from collections.abc import Callable
from typing import Any

from gpucur.backends import Array, jax_linalg
from gpucur.backends.jax import BACKEND

householder_lq, reduced_svd = jax_linalg.lq, jax_linalg.svd

#: Reflections pass over the matrix once for each row, so they are quick only while it is in cache.
_CACHED_ENTRIES = 2**20


def guarded_or_robust(
    X: Array, guarded: Callable[..., Any], robust: Callable[..., Any], *more: Array
) -> Any:
    """Robust for one modest matrix on the CPU. A batch, `vmap`'s too, gains more by products."""
    if X.ndim > 2 or X.size > _CACHED_ENTRIES or BACKEND.on_gpu:
        return NotImplemented
    return jax_linalg.unless_mapped(robust, guarded)(X, *more)


def lu_pivots(X: Array) -> Array:
    permutation = jax_linalg.lu_permutation(X.mT)
    return permutation[..., : X.shape[-2]].astype(BACKEND.default_dtype("indexing"))


def solve_definite(A: Array, b: Array) -> Array:
    inverse = jax_linalg.cholesky_and_inverse(A)[1]
    return inverse.mT @ (inverse @ b)

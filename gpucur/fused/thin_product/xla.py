"""The thin product on JAX."""

from typing import Any

import jax
from jax import lax

from gpucur.backends import Array
from gpucur.fused.entrywise import promote

_barrier: Any = lax.optimization_barrier


def thin_product(A: Array, X: Array, transposed: bool, unit: Array = None) -> Array:
    return _with_transpose(*promote(A, X)) if transposed else NotImplemented


def _batched(A: Array, X: Array) -> Array:
    """On the CPU, a batch whose large operand is transposed is many times slower."""
    return _barrier(A @ _barrier(X.mT)).mT


@jax.custom_batching.custom_vmap
def _in_the_best_order(A: Array, X: Array) -> Array:
    return X @ A.mT if A.ndim == 2 else _batched(A, X)


@_in_the_best_order.def_vmap
def _under_vmap(_: int, mapped: list[bool], A: Array, X: Array) -> tuple[Array, bool]:
    axes = [0 if flag else None for flag in mapped]
    with jax.default_matmul_precision("highest"):
        return jax.vmap(_batched if mapped[0] else lambda A, X: X @ A.mT, axes)(A, X), True


@jax.custom_jvp
def _with_transpose(A: Array, X: Array) -> Array:
    return _in_the_best_order(A, X)


def _product(A: Array, X: Array) -> Array:
    return jax.numpy.matmul(X, A.mT, precision="highest")


_with_transpose.defjvps(lambda dA, _, A, X: _product(dA, X), lambda dX, _, A, X: _product(A, dX))

"""The thin product on JAX."""

from typing import Any

from jax import lax

from gpucur.backends import Array

_barrier: Any = lax.optimization_barrier


def thin_product(A: Array, X: Array, transposed: bool, unit: Array = None) -> Array:
    # On the CPU, a batch whose large operand is transposed is many times slower.
    return _barrier(A @ _barrier(X.mT)).mT if transposed and A.ndim > 2 else NotImplemented

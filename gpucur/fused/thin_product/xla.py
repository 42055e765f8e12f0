"""The thin product on JAX."""

from typing import Any

from jax import lax

from gpucur.backends import Array
from gpucur.backends.jax import BACKEND

_barrier: Any = lax.optimization_barrier
#: A matrix of up to this size may well be one item of a batch that `vmap` hides.
_ITEM_ENTRIES = 2**20


def thin_product(A: Array, X: Array, transposed: bool, unit: Array = None) -> Array:
    if BACKEND.on_gpu or not transposed or (A.ndim == 2 and A.size > _ITEM_ENTRIES):
        return NotImplemented
    # On the CPU, a batch whose large operand is transposed is many times slower.
    return _barrier(A @ _barrier(X.mT)).mT

"""The sparse product on JAX."""

from typing import Any

import jax.numpy as jnp

from gpucur.backends import Array
from gpucur.backends.jax import BACKEND
from gpucur.fused.norms.xla import UNROLL
from gpucur.fused.sparse_product import SparseSketch


def sparse_product(X: Array, transposed: bool, S: SparseSketch) -> Array:
    sources, weights, mix = S
    if transposed:
        return NotImplemented
    size = sources.shape[-1]
    sources = jnp.minimum(sources, X.shape[-2] - 1).reshape(-1, size)
    weights = weights.reshape(-1, size, 1)

    def block(start: Any, length: int) -> Array:
        return sum(
            weights[start + i] * X.at[..., sources[start + i], :].get(mode="promise_in_bounds")
            for i in range(length)
        )

    product = BACKEND.serial.sum_blocks(block, sources.shape[0], UNROLL)
    return product if mix is None else mix @ product

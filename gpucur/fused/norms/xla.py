"""Norms on JAX."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from gpucur.backends import Array
from gpucur.backends.jax import BACKEND
from gpucur.fused.entrywise import abs2

#: Rows added in one fused loop body. XLA's CPU reductions across rows are several times slower.
UNROLL = 8


def squared_norms(X: Array, axis: int, factor: Array = None) -> Array:
    if factor is not None:
        return jnp.sum(abs2(factor * X), axis=axis)
    if axis == -1 or X.shape[-2] < 1024 or X.shape[-1] < 256:
        return jnp.sum(abs2(X), axis=axis)

    def rows(start: Any, length: int) -> Array:
        return sum(abs2(BACKEND.slice(X, start + i, 1, -2)[..., 0, :]) for i in range(length))

    def block(start: Any, length: int) -> Array:
        # Two levels, because one long sum in sequence loses digits.
        if length % UNROLL:
            return jnp.sum(abs2(BACKEND.slice(X, start, length, -2)), axis=-2)
        return BACKEND.serial.sum_blocks(lambda at, count: rows(start + at, count), length, UNROLL)

    return lax.platform_dependent(
        cpu=lambda: BACKEND.serial.sum_blocks(block, X.shape[-2], 1024),
        default=lambda: jnp.sum(abs2(X), axis=axis),
    )

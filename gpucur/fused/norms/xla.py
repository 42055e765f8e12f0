"""Norms on JAX."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gpucur.backends import Array
from gpucur.backends.jax import BACKEND
from gpucur.fused.entrywise import abs2, as_divisor

#: Rows added in one fused loop body. In double precision, XLA's CPU reductions across rows are
#: several times slower.
UNROLL = 8
#: Up to this many terms, a sum in sequence loses no digits that matter.
_SHORT = 512


def squared_norms(X: Array, axis: int, factor: Array = None) -> Array:
    if factor is not None:
        return jnp.sum(abs2(factor * X), axis=axis)
    if axis == -1:
        return jnp.sum(abs2(X), axis=axis)
    if X.dtype == np.float32 or X.shape[-2] < 1024 or X.shape[-1] < 256:
        # Doubled, or XLA would store all the squares, to share them with the sums along the rows.
        return jnp.sum(abs2(2 * X), axis=axis) / 4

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


def scaled_norms(X: Array, axis: int = -1) -> Array:
    return _short_norms(X, X.ndim + axis) if X.shape[axis] <= _SHORT else NotImplemented


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _short_norms(X: Array, axis: int) -> Array:
    """Sums at three scales (Blue, 1978). XLA compiles one loop for them, and not seven."""
    info, magnitudes = np.finfo(X.dtype), jnp.abs(X)
    step = 2.0 ** (80 if info.bits == 32 else 600)
    raised, plain, lowered = lax.reduce(
        [(magnitudes * factor) ** 2 for factor in (step, 1, 1 / step)],
        [np.zeros((), info.dtype)] * 3,
        lambda sums, terms: [a + b for a, b in zip(sums, terms, strict=True)],
        [axis],
    )
    large = jnp.where(lowered < math.inf, jnp.sqrt(lowered) * step, math.nan)
    usual = jnp.where(plain < math.inf, jnp.sqrt(plain), large)
    return jnp.where(raised < math.inf, jnp.sqrt(raised) / step, usual)


@_short_norms.defjvp
def _slope(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    norms = _short_norms(primals[0], axis)
    direction = primals[0] / jnp.expand_dims(as_divisor(norms), axis)
    return norms, jnp.sum((direction.conj() * tangents[0]).real, axis=axis)

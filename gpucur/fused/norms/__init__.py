"""Euclidean norms of rows or columns."""

import math
from typing import Any

from gpucur.backends import Array, backend_of
from gpucur.fused.dispatch import fused
from gpucur.fused.entrywise import abs2, as_divisor, safe_sqrt
from gpucur.fused.fusion import fusible


@fused
def squared_norms(X: Array, axis: int, factor: Array = None) -> Array:
    """Sums of squares of `factor * X` along axis -1 or -2, with no temporary of X's size."""
    backend = backend_of(X)

    def block(start: Any, length: int) -> Array:
        part = backend.slice(X, start, length, -2)
        return backend.xp.sum(abs2(part if factor is None else factor * part), axis=axis)

    workers = backend.serial
    combine = workers.map_blocks if axis == -1 else workers.sum_blocks
    return combine(block, X.shape[-2], workers.block_length(X.shape))


@fused
def vector_norms(X: Array, axis: int) -> Array:
    """Euclidean norms along axis -1 or -2, also where the squares leave the dtype's range.

    An infinite entry gives NaN, so an infinite norm always means overflow.
    """
    backend = backend_of(X)
    xp = backend.xp
    squares = squared_norms(X, axis)
    info = xp.finfo(X.dtype)
    top = xp.max(squares, axis=-1, keepdims=True)
    small = top < float(info.smallest_normal) / float(info.eps) ** 3
    large = ~(top < float(info.max))

    def rescaled() -> Array:
        step = 2.0 ** (70 if info.bits == 32 else 560)
        factor = xp.where(small, step, xp.where(large, 1 / step, xp.ones_like(top)))
        squares = squared_norms(X, axis, factor[..., None])
        return xp.where(squares < math.inf, safe_sqrt(squares) / factor, math.nan)

    return backend.cond(backend.any(small | large), rescaled, lambda: safe_sqrt(squares))


@fused
def scaled_norms(X: Array, axis: int = -1) -> Array:
    """Euclidean norms of a small array, at any scale and with no branch."""
    return _scaled_norms(X, axis=axis)


@fusible
def _scaled_norms(X: Array, *, axis: int) -> Array:
    backend = backend_of(X)
    xp = backend.xp
    magnitudes = backend.xp.abs(X)
    scale = backend.constant(as_divisor(xp.max(magnitudes, axis=axis, keepdims=True)))
    norms = safe_sqrt(xp.sum((magnitudes / scale) ** 2, axis=axis, keepdims=True)) * scale
    return norms[(..., 0, *[slice(None)] * (-1 - axis))]

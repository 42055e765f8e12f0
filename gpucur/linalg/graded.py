"""A basis of rows whose coordinates are on very different scales.

Reflections and SVDs err by eps of the largest coordinate, which wipes out the small ones.
Elimination treats each coordinate at its own scale, and with complete pivoting it leaves rows so
well conditioned that Cholesky QR keeps that accuracy (Peters and Wilkinson, 1970).
"""

import math
from typing import Any

from gpucur.backends import Array, Backend
from gpucur.fused import adjoint, as_divisor, scaled_norms

#: What elimination leaves of a coordinate is rounding error below this many eps of its size.
_ROUNDING = 16


def graded_basis(backend: Backend, X: Array, sizes: Array) -> tuple[Array, Array, Array, Array]:
    """The fields of a `RowBasis`. `sizes` holds the scale of each column of `X`."""
    xp = backend.xp
    *batch, count, n = X.shape
    sizes = as_divisor(sizes / as_divisor(xp.max(sizes, axis=-1, keepdims=True)))
    lengths = as_divisor(scaled_norms(X / sizes[..., None, :], -1))[..., None]
    X = X / lengths
    noise = xp.maximum(_ROUNDING * xp.max(xp.abs(X), axis=-2), sizes * math.sqrt(count / n))
    # The identity rides along, and records the row operations.
    identity = xp.broadcast_to(backend.eye(count, X.dtype), (*batch, count, count))
    both = xp.concat([X, identity], axis=-1)
    Z, pivots, in_span = _eliminated(backend, both, noise * backend.eps(X.dtype))
    Q, inverse = Z[..., :n], Z[..., n:]
    factor = backend.take_columns(X, pivots).mT * in_span[..., None, :]
    for _ in range(2):
        L, undo = backend.cholesky_and_inverse(Q @ adjoint(Q))
        Q, factor, inverse = undo @ Q, factor @ L, undo @ inverse * in_span[..., None]
    return Q, factor * lengths, inverse / lengths.mT, in_span


def _eliminated(backend: Backend, X: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Gauss-Jordan rows, their pivots, and which are in the span. The others are unit vectors.

    The pivots are among the leading columns, for which `noise` gives the rounding error.
    """
    xp = backend.xp
    *batch, count, width = X.shape
    n = noise.shape[-1]
    steps, places = min(count, n), backend.arange(width)
    always = backend.zeros((*batch, width - n), xp.bool) | True

    def step(i: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        rest, Z, pivots, in_span, free = state
        peaks = xp.max(xp.abs(rest[..., :n]), axis=-2)
        clear = free & (peaks > noise)
        pivot = xp.argmax(xp.where(clear, peaks, xp.where(free, 0.0, -1.0)), axis=-1, keepdims=True)
        real = backend.take(clear, pivot)[..., None]
        column = backend.take_columns(rest, pivot)
        row = backend.take_rows(rest, xp.argmax(xp.abs(column), axis=-1))
        # Noise in a large coordinate can rival the pivot, and must not be taken for a direction.
        kept = clear | (free & (peaks < 1e-3 * backend.take(peaks, pivot)))
        row = xp.where(xp.concat([kept, always], axis=-1)[..., None, :], row, 0.0)
        unit = backend.cast(places == pivot, X.dtype)[..., None, :]
        row = xp.where(real & (unit == 0), row / as_divisor(backend.take_columns(row, pivot)), unit)
        Z = Z - xp.where(real, backend.take_columns(Z, pivot).mT, 0.0) * row
        return (
            rest - column.mT * row,
            backend.set_rows(Z, i, row),
            backend.set_rows(pivots, i, pivot[..., None]),
            backend.set_rows(in_span, i, backend.cast(real, in_span.dtype)),
            free & (places[:n] != pivot),
        )

    start: tuple[Array, ...] = (
        X,
        backend.zeros((*batch, steps, width), X.dtype),
        backend.zeros((*batch, steps, 1), places.dtype),
        backend.zeros((*batch, steps, 1), noise.dtype),
        backend.zeros(noise.shape, xp.bool) | True,
    )
    _, Z, pivots, in_span, _ = backend.loop(0, steps, step, start)
    return Z, pivots[..., 0], in_span[..., 0]

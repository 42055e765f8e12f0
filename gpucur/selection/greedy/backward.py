"""Backward elimination: drop, one at a time, the chosen column that is missed least."""

import math
from typing import Any

from gpucur.backends import Array, Backend
from gpucur.fused import abs2, adjoint, as_divisor, conj, householder_lq, scaled_norms
from gpucur.linalg.singular import rough_svd

#: Singular values are capped at this multiple of the error, and each column gets this share of
#: independent noise. Neither moves a choice much, and together they bound the condition number.
_CAP = 30.0
_NOISE = 1e-3


def by_importance(backend: Backend, factor: Array, target: Array, error: Array, drop: int) -> Array:
    """The places of all the columns: those that stay, then the `drop` others, first dropped last.

    Column j has the coordinates `factor[j]` in an orthonormal basis. The columns of `target` are
    what they should span, in that basis, with norm at most 1. `error` is the size of the error
    that matters, on the same scale.
    """
    xp = backend.xp
    *batch, count, size = factor.shape
    U, s, _, _ = rough_svd(backend, target)
    s = s / (_CAP * error[..., None])
    shrink = 1 / xp.sqrt(1 + s**2)
    X = (factor @ conj(U)) * shrink[..., None, :]
    # The coordinates of a column that is zero, or nearly, are rounding error and point anywhere.
    lengths = scaled_norms(factor, -1)
    blur = backend.eps(X.dtype) * xp.max(lengths, axis=-1, keepdims=True)
    trust = xp.clip(lengths - 4 * blur, min=0.0) / as_divisor(lengths + 100 * blur)
    X = X * (trust / as_divisor(scaled_norms(X, -1)))[..., None]
    noise = xp.broadcast_to(_NOISE * backend.eye(count, X.dtype), (*batch, count, count))
    Q = householder_lq(xp.concat([X, noise], axis=-1))[1]
    # Row j of `duals` is orthogonal to every column but j: it is the direction lost with j.
    # With [X, noise] = L Q, the noise block of Q is a multiple of inv(L), so nothing is solved.
    duals = adjoint(Q[..., size:]) @ Q / _NOISE
    weights = xp.concat([(s * shrink) ** 2, backend.zeros((*batch, count), s.dtype)], axis=-1)
    places = backend.arange(count)

    def step(i: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        duals, position = state
        squares = abs2(duals)
        lengths = as_divisor(xp.sum(squares, axis=-1))
        loss = (squares @ weights[..., None])[..., 0] / lengths
        pivot = xp.argmin(xp.where(position < count, loss, math.inf), axis=-1, keepdims=True)
        lost = backend.take_rows(duals, pivot)
        overlap = duals @ adjoint(lost) / backend.take(lengths, pivot)[..., None]
        return duals - overlap * lost, xp.where(places == pivot, 2 * count - i, position)

    position = backend.loop(0, drop, step, (duals, xp.broadcast_to(places, (*batch, count))))[1]
    return xp.argsort(position, axis=-1)

"""Backward elimination within a pool of columns: to exchange some picks, or to rank them all.

With the pool's columns as `C = Q^T L^T`, row j of `D = inv(L)^T` is orthogonal to every column but
j. Dropping j adds `|D[j] @ conj(Q) @ target|^2 / |D[j]|^2` to the squared error, and takes D[j] out
of the other rows. Nothing here reads the matrix.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from gpucur.backends import Array, backend_of
from gpucur.fused import adjoint, as_divisor, at_least, conj, householder_lq, squared_norms
from gpucur.linalg.steering import Steering, flags_at
from gpucur.linalg.sweep.errors import errors_after

#: An exchange must lower the squared error by this much of one pick's share in it. Less follows a
#: changing matrix more closely, and more changes fewer picks.
_WORTH = 0.1
#: At most one pick in so many is exchanged at a time.
_CHANGES = 8
#: An exchange sees this share of the error in each column as noise, so it leans on no tiny one.
_NOISE = 0.01
#: A ranking factorises the pool this many times, since the rows of D lose digits as they shrink.
_STAGES = 16


class Pool(NamedTuple):
    """Columns, and the target that they are to span, in one orthonormal basis."""

    #: One column a row.
    factor: Array
    #: Of a target of norm at most 1, in no more columns than the basis has vectors.
    target: Array
    #: The squared norm of the target outside the basis.
    left: Array
    #: The length of a direction of its own that each column has. It stands for rounding error.
    noise: Array

    @staticmethod
    def of(factor: Array, target: Array, left: Array, rounding: float) -> "Pool":
        """`rounding` is the noise as a share of the longest column."""
        backend = backend_of(factor)
        xp = backend.xp
        factor = factor / as_divisor(xp.max(xp.abs(factor), axis=(-2, -1), keepdims=True))
        longest = as_divisor(xp.max(squared_norms(factor, -1), axis=-1)) ** 0.5
        factor = factor / longest[..., None, None]
        return Pool(factor, target, left, 0 * longest + rounding)

    @property
    def size(self) -> int:
        return int(self.factor.shape[-2])

    def factorised(self, used: Array) -> tuple[Array, Array, Array]:
        """L for the `used` columns; the target in their basis; and its squared norm outside."""
        backend = backend_of(self.factor)
        xp = backend.xp
        width = self.factor.shape[-1]
        identity = backend.eye(width + self.size, self.factor.dtype)
        X = xp.where(used[..., None], self.factor, 0.0) @ identity[:width, :]
        L, Q = householder_lq(X + self.noise[..., None, None] * identity[width:, :])
        inside = conj(Q[..., :width]) @ self.target
        outside = identity[:, :width] @ self.target - Q.mT @ inside
        return L, inside, xp.sum(squared_norms(outside, -1), axis=-1) + self.left


def pool_size(steering: Steering, count: int) -> int:
    """How many columns the start is widened to, before the least useful go and `count` stay."""
    n_old = steering.n_start
    n = steering.barred.shape[-1]
    return min(max(count, n_old + steering.stand_ins) + max(count // 4, 2), n)


def exchanged(pool: Pool, steering: Steering, count: int) -> Array:
    """The places of `count` columns: those of the start, but for any that are worth exchanging.

    The pool begins with the start. A newcomer takes the place of one that goes.
    """
    n_kept = steering.n_kept
    n_old = steering.n_start
    allowed = steering.has_room(pool.size)
    backend = backend_of(pool.factor)
    xp = backend.xp
    places = backend.arange(pool.size)
    pool = pool._replace(noise=xp.maximum(pool.noise, _NOISE * pool.left**0.5))
    old = xp.broadcast_to(places < n_old, allowed.shape)
    before = pool.factorised(old)[2]
    price = (_WORTH / count * before)[..., None]
    bias = xp.where(places < n_kept, math.inf, xp.where(old, price, 0.0))
    least = min(n_old, count) - steering.stand_ins - max(count // _CHANGES, 1)

    def bias_of(used: Array) -> Array:
        spent = xp.count_nonzero(used & old, axis=-1, keepdims=True) <= least
        return xp.where(allowed, xp.where(old & spent, math.inf, bias), -math.inf)

    stays = _eliminate(pool, xp.ones_like(allowed), bias_of, pool.size - count)[0]
    if count == n_old:
        paid = xp.sum(xp.where(stays & ~old, price, 0.0), axis=-1)
        stays = xp.where((pool.factorised(stays)[2] + paid < before)[..., None], stays, old)
    holes = ~stays[..., :count]
    movers = xp.argsort(backend.cast(~stays | (places < count), xp.float32), axis=-1, stable=True)
    turn = xp.cumulative_sum(backend.cast(holes, places.dtype), axis=-1) - 1
    return xp.where(holes, backend.take(movers, at_least(turn, 0)), places[:count])


def ranked(pool: Pool) -> tuple[Array, Array]:
    """The places from most to least useful, and the relative error with the first 0, 1, ..."""
    backend = backend_of(pool.factor)
    xp = backend.xp
    *batch, size, _ = pool.factor.shape
    steps = -(-size // _STAGES)
    stages = -(-size // steps)
    even = backend.zeros((*batch, size), pool.left.dtype)

    def stage(i: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        used, dropped = _eliminate(pool, state[0], lambda used: even, steps)
        return used, backend.set_rows(state[1], i, dropped[..., None, :])

    start = even == 0, backend.zeros((*batch, stages, steps), backend.default_dtype("indexing"))
    dropped = xp.reshape(backend.loop(0, stages, stage, start)[1], (*batch, -1))
    order = xp.flip(dropped[..., :size], axis=-1)
    in_order = pool._replace(factor=backend.take_rows(pool.factor, order))
    _, inside, left = in_order.factorised(even == 0)
    return order, errors_after(xp.concat([even[..., :1], squared_norms(inside, -1)], axis=-1), left)


def _eliminate(
    pool: Pool, used: Array, bias: Callable[[Array], Array], steps: int
) -> tuple[Array, Array]:
    """Which are still `used`, and those dropped in turn. Each has the least loss plus `bias`."""
    backend = backend_of(pool.factor)
    xp = backend.xp
    size = pool.size
    L, inside, _ = pool.factorised(used)
    D = backend.triangular_inverse(L).mT

    def step(i: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        D, T, used, dropped = state
        lengths = as_divisor(squared_norms(D, -1))
        losses = squared_norms(T, -1) / lengths
        losses = xp.where(xp.isfinite(losses), losses, 0.0) + bias(used)
        pivot = xp.argmin(xp.where(used, losses, math.inf), axis=-1, keepdims=True)
        lost = backend.take_rows(D, pivot)
        overlap = D @ adjoint(lost) / backend.take(lengths, pivot)[..., None]
        return (
            D - overlap * lost,
            T - overlap * backend.take_rows(T, pivot),
            used & ~flags_at(pivot, size),
            backend.set_rows(dropped, i, pivot[..., None]),
        )

    none = backend.zeros((*used.shape[:-1], max(steps, 1), 1), backend.default_dtype("indexing"))
    _, _, used, dropped = backend.loop(0, steps, step, (D, D @ inside, used, none))
    return used, dropped[..., 0]

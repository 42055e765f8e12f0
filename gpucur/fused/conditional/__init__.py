"""Many points, each conditioned on a few others. `models.neighbours` explains the names."""

import math
from typing import NamedTuple

from gpucur.backends import Array, backend_of
from gpucur.fused.dispatch import fused
from gpucur.fused.entrywise import at_least
from gpucur.fused.factorisations import solve_definite


class Conditional(NamedTuple):
    """For each of some points, given its group."""

    #: Its row of B, as a row.
    weights: Array
    #: Of R, without the point's own shift.
    variance: Array
    #: Its row of `F - B F`.
    features: Array


@fused
def conditional(
    block: Array, shifts: Array, table: Array, places: Array, features: Array, rank: int
) -> Conditional:
    """One batch of small solves. Each `block` is the kernel among a group and, last, its point.

    The group's features are the rows of `table` at `places`, where -1 pads. The first `rank`
    features are the landmarks'.
    """
    backend, count, rows = backend_of(block), places.shape[-1], gather(table, places)
    xp, F, own, prior = backend.xp, rows[..., :rank], features[..., :rank], backend.diagonal(block)
    floor = least_share(block) * prior[..., :count]
    noise = xp.where((places >= 0) & (floor + shifts > 0), xp.maximum(shifts, floor), 1.0)
    real = backend.cast(places >= 0, block.dtype)[..., None]
    A = (block[..., :count, :count] - F @ F.mT) * (real * real.mT)
    b = (block[..., :count, count:] - F @ own[..., None]) * real
    weights = solve_definite(A + noise[..., None] * backend.eye(count, block.dtype), b).mT
    variance = prior[..., count] - xp.sum(own * own, axis=-1) - (weights @ b)[..., 0, 0]
    return Conditional(weights, at_least(variance, 0.0), features - (weights @ rows)[..., 0, :])


@fused
def entries_held(table: Array, count: int) -> int:
    """In the largest array that `conditional` needs for one point with a group of `count`."""
    return (count + 1) * max(count + 1, int(table.shape[-1]))


def least_share(block: Array) -> float:
    """A shift below the rounding error of the residual kernel would leave it indefinite."""
    return 8 * backend_of(block).eps(block.dtype) * math.sqrt(block.shape[-1] - 1)


def gather(X: Array, near: Array) -> Array:
    """The rows of `X` for each row of `near`, with any row for its padding."""
    backend, (*batch, count, size) = backend_of(X), near.shape
    rows = backend.take_rows(X, backend.xp.reshape(at_least(near, 0), (*batch, count * size)))
    return backend.xp.reshape(rows, (*near.shape, X.shape[-1]))

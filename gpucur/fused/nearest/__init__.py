"""The search for each point's nearest neighbours."""

import math
from collections.abc import Callable
from typing import Any

from gpucur.backends import Array, backend_of
from gpucur.fused.dispatch import fused
from gpucur.fused.stationary import Radial, negated_distances
from gpucur.fused.stationary.formula import Profile, S

_SQUARES = Profile(S, S)


@fused
def nearest(points: Array, queries: Array, limits: Array, count: int) -> Array:
    """For each query, the places of the `count` nearest among the first `limits` points.

    The nearest comes first, and -1 pads. `count` is at most the number of points. They should be
    centred, and in units in which those that matter lie about 1 apart.
    """
    backend = backend_of(points)
    xp = backend.xp
    team = backend.parallel
    places = backend.arange(points.shape[-2])
    origin = xp.zeros_like(points[..., :1, :])
    radial = Radial(origin + 1, origin, None, _SQUARES)

    def tile(start: Any, length: int) -> Array:
        own = backend.slice(limits, start, length, -1)[..., None]
        scores = negated_distances(backend.slice(queries, start, length, -2), points, radial)
        scores = xp.where(places < own, backend.cast(scores, xp.float32), -math.inf)
        found = backend.largest(scores, count)
        return xp.where(found < own, found, -1).mT

    size = team.block_length((*points.shape[:-2], 1, points.shape[-2]), least=32)
    return team.map_blocks(tile, queries.shape[-2], size).mT


#: For `queries` and a `count`, as from `nearest`.
Search = Callable[[Array, int], Array]


@fused
def indexed(points: Array, limit: Array) -> Search:
    """A search among the first `limit` points, of shape (..., 1). It keeps what it has built."""

    def search(queries: Array, count: int) -> Array:
        limits = backend_of(limit).xp.broadcast_to(limit, queries.shape[:-1])
        return nearest(points, queries, limits, count)

    return search

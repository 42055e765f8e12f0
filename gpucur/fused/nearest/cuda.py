"""The neighbour search on CuPy."""

import math
from typing import Any

import cupy

from gpucur.backends import Array
from gpucur.fused.launch import THREADS, checked_on, contiguous, launch_teams
from gpucur.fused.nearest import nearest as twin

#: Beyond these, a query or its neighbours are too much for one thread.
_MOST_FEATURES, _MOST_NEIGHBOURS = 64, 256
#: Few queries are given a thread for each part of the points, until there are so many teams.
_TEAMS = 256
#: The kernel's tile, of which a part is a multiple.
_TILE = 64


def _variant(points: Array, queries: Array, limits: Array, count: int) -> tuple[int, int] | None:
    d = points.shape[-1]
    if d > _MOST_FEATURES or count > _MOST_NEIGHBOURS:
        return None
    return -(-d // 4) * 4 if d <= 16 else -(-d // 16) * 16, max(32, 1 << (count - 1).bit_length())


def _samples(draw: Any, features: int, count: int) -> Any:
    """On a line, and so far apart that no rounding can change their order."""
    n = 4 * count + 150
    points = cupy.arange(n)[:, None] + draw(2, n, features - 1) / 100
    points = points.astype(draw(1).dtype)
    return [(points, points[:, ::9] + 0.3, cupy.tile(cupy.arange(0, n, 9), (2, 1)), count)]


@checked_on(_samples, twin, _variant)
def nearest(points: Array, queries: Array, limits: Array, count: int) -> Array:
    *batch, q, d = queries.shape
    n = points.shape[-2]
    teams = math.prod(batch) * -(-q // THREADS)
    tiles = max(-(-n * teams // (_TEAMS * _TILE)), -(-count // 16))
    parts = -(-n // (tiles * _TILE))
    places, squares = (
        cupy.empty((*batch, q, parts * count), kind) for kind in ("i8", points.dtype)
    )
    variant = _variant(points, queries, limits, count) or ()
    macros = tuple(zip(("FEATURES", "COUNT"), variant, strict=True))
    arrays = places, squares, *contiguous(points, queries, limits.astype(cupy.int64, copy=False))
    sizes = n, q, d, count, parts, tiles * _TILE
    launch_teams("nearest", teams * parts, points, *arrays, *sizes, macros=macros)
    if parts == 1:
        return places
    return cupy.take_along_axis(places, cupy.argsort(squares, axis=-1)[..., :count], -1)

"""The neighbour search on CuPy, in one launch."""

import math
from typing import Any

import cupy

from gpucur.backends import Array
from gpucur.fused.launch import THREADS, checked_on, contiguous, launch_teams
from gpucur.fused.nearest import nearest as twin

#: Beyond these, a query or its neighbours are too much for one thread.
_MOST_FEATURES, _MOST_NEIGHBOURS = 64, 256


def _variant(points: Array, queries: Array, limits: Array, count: int) -> tuple[int, int] | None:
    d = points.shape[-1]
    if d > _MOST_FEATURES or count > _MOST_NEIGHBOURS:
        return None
    return -(-d // 4) * 4 if d <= 16 else -(-d // 16) * 16, max(32, 1 << (count - 1).bit_length())


def _samples(draw: Any, features: int, count: int) -> Any:
    """On a line, and so far apart that no rounding can change their order."""
    points = cupy.arange(count + 70)[:, None] + draw(2, count + 70, features - 1) / 100
    points = points.astype(draw(1).dtype)
    return [(points, points[:, ::9] + 0.3, cupy.tile(cupy.arange(0, count + 70, 9), (2, 1)), count)]


@checked_on(_samples, twin, _variant)
def nearest(points: Array, queries: Array, limits: Array, count: int) -> Array:
    (*batch, q, d), n = queries.shape, points.shape[-2]
    out, teams = cupy.empty((*batch, q, count), cupy.int64), math.prod(batch) * -(-q // THREADS)
    macros = tuple(
        zip(("FEATURES", "COUNT"), _variant(points, queries, limits, count) or (), strict=True)
    )
    arrays = contiguous(points, queries, limits.astype(cupy.int64, copy=False))
    launch_teams("nearest", teams, points, out, *arrays, n, q, d, count, macros=macros)
    return out

"""Each point's neighbours: the points that the kernel finds most alike."""

import math
from typing import Any

import numpy as np

from gpucur.backends import Array, backend_of
from gpucur.fused import at_least
from gpucur.fused.conditional import gather
from gpucur.fused.inner import unit_rows
from gpucur.fused.nearest import nearest
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.kernels.single import map_parameters

_ORDER_SEED = 0x0DE12
#: In a sum of up to this many terms, each also proposes the points that are near in it alone.
_FEW_TERMS = 4


def scattered_order(like: Array, present: Array | None) -> Array:
    """An order of the rows of `like` that looks random, with the points that count first.

    It is the same for every call, library and amount of padding.
    """
    backend, n = backend_of(like), like.shape[-2]
    xp, index = backend.xp, backend.default_dtype("indexing")
    order = np.argsort(np.random.default_rng(_ORDER_SEED).random(n))
    if present is None:
        return xp.broadcast_to(backend.asarray(order, index), like.shape[:-1])
    turns = xp.broadcast_to(backend.asarray(np.argsort(order), index), like.shape[:-1])
    places = at_least(xp.cumulative_sum(backend.cast(present, index), axis=-1) - 1, 0)
    return xp.argsort(xp.where(present, backend.take(turns, places), n), axis=-1, stable=True)


def find_neighbours(K: KernelMatrix, queries: Array, limits: Array, count: int) -> Array:
    """For each query, the `count` most alike among the first `limits` of K's points; -1 pads.

    If the kernel is no function of one distance, its terms' distances propose candidates, and those
    of the least `K(x, x) + K(y, y) - 2 K(x, y)` are kept.
    """
    backend, n = K.backend, K.shape[-1]
    K, queries = backend.constant((K, queries))
    spaces, count = backend.run(_spaces, K, queries), min(count, n)
    if K.bound.name in ("rbf", "matern", "rational_quadratic", "periodic") or count == n:
        return nearest(*spaces[0], limits, count)
    counts = (min(2 * count, n), *[count] * (len(spaces) - 1))
    found = [nearest(*space, limits, size) for space, size in zip(spaces, counts, strict=True)]
    return backend.run(_most_alike, K, queries, found, count=count)


def in_groups(K: KernelMatrix, P: Array, Q: Array) -> Array:
    """The kernel within each of many groups of points. The last of each `P` lies amid its group."""
    kernel = map_parameters(K.bound, lambda X: X[..., None, :, :] if X.ndim > 1 else X)
    return kernel._block(P, Q, K.backend.constant(P[..., -1:, :]))


def coordinates(K: KernelMatrix, P: Array) -> list[Array]:
    """Of points in K's form: in the spaces of all the kernel's terms together, and then in each."""
    own = K.bound._coordinates(P, K.centre) or [
        unit_rows(P) if K.bound.name == "cosine" else P - K.centre
    ]
    return [K.backend.xp.concat(own, axis=-1), *(own if 1 < len(own) <= _FEW_TERMS else ())]


def _spaces(K: KernelMatrix, queries: Array) -> list[tuple[Array, Array]]:
    return list(zip(coordinates(K, K.down.array), coordinates(K, queries), strict=True))


def _most_alike(K: KernelMatrix, queries: Array, found: list[Array], *, count: int) -> Array:
    backend, team, points = K.backend, K.backend.parallel, K.down.array
    xp, diagonal = backend.xp, K.diagonal()[..., None]

    def block(start: Any, length: int) -> Array:
        near = xp.sort(
            xp.concat([backend.slice(x, start, length, -2) for x in found], axis=-1), axis=-1
        )
        fresh = near != xp.concat([xp.full_like(near[..., :1], -1), near[..., :-1]], axis=-1)
        own = backend.slice(queries, start, length, -2)[..., None, :]
        scores = (
            2 * in_groups(K, own, gather(points, near))[..., 0, :] - gather(diagonal, near)[..., 0]
        )
        best = backend.largest(xp.where(fresh, scores, -math.inf), count)
        return backend.take(xp.where(fresh, near, -1), best).mT

    size = team.block_length((*K.shape[:-2], 1, sum(x.shape[-1] for x in found) * points.shape[-1]))
    return team.map_blocks(block, queries.shape[-2], size).mT

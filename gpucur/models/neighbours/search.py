"""Each point's neighbours: the points that tell most of what the landmarks leave of it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpucur.backends import Array, PyTree, backend_of, static
from gpucur.fused import as_divisor, at_least, squared_norms
from gpucur.fused.conditional import gather
from gpucur.fused.nearest import indexed, nearest
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.linalg.roots import rounding_share

_ORDER_SEED = 0x0DE12
#: In a sum of up to this many terms, each proposes the points that are near in it alone.
_FEW_TERMS = 4
#: Proposals are ranked by what so many of the first landmarks leave. Later ones change little.
_MOST_FEATURES = 128


@dataclass(frozen=True, eq=False)
class Known(PyTree):
    """The points to search among."""

    K: KernelMatrix
    #: One point a row. The first `rank` are the landmarks' features.
    features: Array
    shifts: Array
    rank: int = static()


@dataclass(frozen=True, eq=False)
class _Ranking(PyTree):
    """With R what the landmarks leave, y explains `R(x, y)^2 / (R(y, y) + shift)` of x."""

    K: KernelMatrix
    features: Array
    #: For each point y, the inverse root of that denominator.
    scales: Array


def scattered_order(like: Array, present: Array | None) -> Array:
    """An order of the rows of `like` that looks random, with the points that count first.

    It is the same for every call, library and amount of padding.
    """
    backend = backend_of(like)
    n = like.shape[-2]
    xp = backend.xp
    index = backend.default_dtype("indexing")
    order = np.argsort(np.random.default_rng(_ORDER_SEED).random(n))
    if present is None:
        return xp.broadcast_to(backend.asarray(order, index), like.shape[:-1])
    turns = xp.broadcast_to(backend.asarray(np.argsort(order), index), like.shape[:-1])
    places = at_least(xp.cumulative_sum(backend.cast(present, index), axis=-1) - 1, 0)
    return xp.argsort(xp.where(present, backend.take(turns, places), n), axis=-1, stable=True)


def earlier_neighbours(known: Known, present: Array | None, count: int) -> Array:
    """For each point that is `present`, `count` among those before it; -1 pads."""
    backend = known.K.backend
    known = backend.constant(known)
    P = known.K.down.array
    limits = backend.xp.broadcast_to(backend.arange(P.shape[-2]), P.shape[:-1])
    limits = limits if present is None else backend.xp.where(present, limits, 0)
    searches = [partial(nearest, Z, Z, limits) for Z in backend.run(spaces, known.K, P)]
    return _best_proposed(known.K, _ranking_for(known), P, known.features, searches, count)


class Index:
    """Finds the neighbours of new points among those that are `present`, which come first."""

    def __init__(self, known: Known, present: Array) -> None:
        backend = known.K.backend
        known = backend.constant(known)
        limit = backend.xp.count_nonzero(present, axis=-1, keepdims=True)
        limit = backend.cast(limit, backend.default_dtype("indexing"))
        own = backend.run(spaces, known.K, known.K.down.array)
        self._K = known.K
        self._ranking = _ranking_for(known)
        self._searches = [indexed(Z, limit) for Z in own]
        self.is_traced = backend.is_traced((own, limit, self._ranking))

    def find(self, P: Array, features: Array, count: int) -> Array:
        """For points with these `features`; -1 pads."""
        backend = self._K.backend
        P, features = backend.constant((P, features))
        queries = backend.run(spaces, self._K, P)
        searches = [partial(search, Z) for search, Z in zip(self._searches, queries, strict=True)]
        return _best_proposed(self._K, self._ranking, P, features, searches, count)


def in_groups(K: KernelMatrix, P: Array, Q: Array) -> Array:
    """The kernel within each of many groups of points. The last of each `P` lies amid its group."""
    kernel = K.bound.map_values(lambda X: X[..., None, :, :] if X.ndim > 1 else X)
    return kernel.block(P, Q, K.backend.constant(P[..., -1:, :]))


def spaces(K: KernelMatrix, P: Array) -> list[Array]:
    """Coordinates in which near points are alike: for each of a few terms, or for all at once."""
    own = K.bound.coordinates(P, K.centre) or [P - K.centre]
    return own if len(own) <= _FEW_TERMS else [K.backend.xp.concat(own, axis=-1)]


def _ranking_for(known: Known) -> _Ranking | None:
    """None for a kernel of one distance, which then decides. Otherwise distances only propose."""
    return None if known.K.bound.is_radial else known.K.backend.run(_ranking, known)


def _ranking(known: Known) -> _Ranking:
    K = known.K
    rank = min(known.rank, _MOST_FEATURES)
    features = K.backend.copy(known.features[..., :rank])
    prior = K.diagonal()
    noise = known.shifts + rounding_share(K.backend.eps(K.dtype), rank) * prior
    left = at_least(prior - squared_norms(features, -1), 0.0)
    return _Ranking(K, features, as_divisor(left + noise) ** -0.5)


def _best_proposed(
    K: KernelMatrix,
    ranking: _Ranking | None,
    P: Array,
    features: Array,
    searches: Sequence[Callable[[int], Array]],
    count: int,
) -> Array:
    n = K.shape[-1]
    if ranking is None or count >= n:
        return searches[0](min(count, n))
    each = min(2 * count, n) if len(searches) == 1 else count
    found = [search(each) for search in searches]
    return K.backend.run(_most_telling, ranking, P, features, found, count=count)


def _most_telling(
    ranking: _Ranking, P: Array, features: Array, found: list[Array], *, count: int
) -> Array:
    K = ranking.K
    backend = ranking.K.backend
    rank = ranking.features.shape[-1]
    xp, team = backend.xp, backend.parallel
    width = sum(near.shape[-1] for near in found)

    def block(start: Any, length: int) -> Array:
        near = xp.concat([backend.slice(x, start, length, -2) for x in found], axis=-1)
        near = xp.sort(near, axis=-1)
        fresh = near != xp.concat([xp.full_like(near[..., :1], -1), near[..., :-1]], axis=-1)
        point = backend.slice(P, start, length, -2)[..., None, :]
        own = backend.slice(features, start, length, -2)[..., :rank, None]
        shared = in_groups(K, point, gather(K.down.array, near))[..., 0, :]
        shared = shared - (gather(ranking.features, near) @ own)[..., 0]
        scores = xp.abs(shared) * gather(ranking.scales[..., None], near)[..., 0]
        best = backend.largest(xp.where(fresh, scores, -math.inf), count)
        return backend.take(xp.where(fresh, near, -1), best).mT

    size = 4 * team.block_length((*K.shape[:-2], 1, width * max(P.shape[-1], rank)), least=8)
    return team.map_blocks(block, P.shape[-2], size).mT

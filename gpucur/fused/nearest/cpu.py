"""The neighbour search on NumPy: in a tree for a few directions, and in cells for many."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpucur.backends import NUMPY, Array
from gpucur.fused.nearest import Search
from gpucur.fused.nearest import nearest as portable
from gpucur.fused.nearest.cells import Cells

#: Points that spread evenly in more directions than this leave a tree too little to prune.
_MOST_DIRECTIONS = 16
#: From this many points on, a neighbour may be up to twice as far as the true one of its rank.
_ROUGH_FROM = 2**13
#: In cells, so many points are measured for a query: in a fit, and for a new point, whose own
#: neighbours decide most of its error.
CANDIDATES, _FOR_NEW_POINTS = 2560, 16384
#: Queries whose limits are within this factor share a tree.
_GROWTH = 1.4


def nearest(points: Array, queries: Array, limits: Array, count: int) -> Any:
    found = np.full((*queries.shape[:-1], count), -1, np.intp)
    for item in np.ndindex(points.shape[:-2]):
        P = points[item]
        Q = queries[item]
        own = limits[item]
        stop = int(own.max())
        directions = _directions(P)
        while stop > 0:
            start = int(stop / _GROWTH) if stop > 4 * count else 0
            if len(some := np.flatnonzero((start < own) & (own <= stop))):
                search = _searcher(P[:stop], directions, CANDIDATES)
                found[item][some, : min(count, stop)] = search(Q[some], own[some], min(count, stop))
            stop = start
    return found


def indexed(points: Array, limit: Array) -> Search:
    parts = {item: points[item][: limit[item][0]] for item in np.ndindex(points.shape[:-2])}
    searches = {
        item: _searcher(P, _directions(P), _FOR_NEW_POINTS) for item, P in parts.items() if len(P)
    }

    def search(queries: Array, count: int) -> Array:
        found = np.full((*queries.shape[:-1], count), -1, np.intp)
        for item, own in searches.items():
            Q = queries[item]
            n = len(parts[item])
            found[item][:, : min(count, n)] = own(Q, np.full(len(Q), n), min(count, n))
        return found

    return search


def _searcher(P: Array, directions: float, candidates: int) -> Callable[[Array, Array, int], Array]:
    """Of queries, their limits and a count."""
    from scipy.spatial import KDTree

    if directions <= _MOST_DIRECTIONS:
        return partial(_in_a_tree, KDTree(P, 24, balanced_tree=False))
    if len(P) > 2 * candidates:
        return Cells(P, candidates).search
    return partial(portable.__wrapped__, P)  # type: ignore[attr-defined]


def _directions(P: Array) -> float:
    """How many principal axes count, if weighted by their spreads."""
    if P.shape[1] <= _MOST_DIRECTIONS or P.shape[1] > 8 * _MOST_DIRECTIONS:
        return float(P.shape[1])
    spreads = np.sqrt(np.abs(np.linalg.eigvalsh(np.cov(P[:4096].T, bias=True))))
    return float(spreads.sum() ** 2 / (spreads @ spreads + 1e-300))


def _in_a_tree(tree: Any, Q: Array, limits: Array, count: int) -> Array:
    from scipy.spatial import KDTree

    P = tree.data
    slack = float(tree.n >= _ROUGH_FROM)
    # Queries that follow each other in space meet the same leaves, which are then in the cache.
    order = KDTree(Q, 64, balanced_tree=False).indices

    def write(start: int, length: int, out: Array) -> Array:
        left = order[start : start + length]
        asked = count if limits[left].min() == len(P) else count + count // 2 + 4
        while len(left):
            asked = min(asked, len(P))
            places = tree.query(Q[left], asked, slack)[1].reshape(len(left), -1)
            allowed = places < limits[left, None]
            first = np.argsort(~allowed, axis=1, kind="stable")[:, :count]
            out[left] = np.take_along_axis(np.where(allowed, places, -1), first, 1)
            left = left[(out[left, -1] < 0) & (asked < len(P))]
            asked = 4 * asked
        return out

    return NUMPY.parallel.fill_blocks(write, len(Q), 1024, np.empty((len(Q), count), np.intp))

"""Nystrom approximation of points that stay on a cluster. No worker stores the factor.

A round takes one pass for the residual diagonal, draws a pool of points by it, and brings only
those to the client. The pivot rule then runs on the pool, with each point weighted by
the inverse of its chance, so that its pivots follow the whole set's distribution. The landmarks
double in each round, which keeps the passes few.
"""

from typing import Any, NamedTuple

import numpy as np

from gpucur.backends import NUMPY, Array, Random
from gpucur.decompositions.nystrom import definiteness, factors
from gpucur.decompositions.nystrom.factors import Factor
from gpucur.decompositions.nystrom.local import select
from gpucur.decompositions.nystrom.request import Request
from gpucur.fused import adjoint, as_divisor
from gpucur.matrices import DenseMatrix, Matrix, overridable, require_memory
from gpucur.selection import Selector
from gpucur.selection.cholesky import GreedyCholesky

_POOL_PER_PIVOT = 8
_FEWEST, _MOST = 16, 400
#: A residual below this many eps of its own diagonal entry is rounding error.
_ROUNDING = 100


class Landmarks(NamedTuple):
    """`factor^H = mixer @ kernel(points, all points)`, which leaves `residual` on the diagonal."""

    indices: Array
    #: The `KernelMatrix` of the chosen points.
    points: Any
    mixer: Array
    residual: Array


@overridable
def on_cluster(K: Matrix) -> bool:
    """Whether K is the kernel of points that stay on a cluster."""
    return False


def suits(K: Matrix, request: Request) -> bool:
    methods = ("greedy_cholesky", "rpcholesky", *(("uniform", "given") * (request.tol is None)))
    return on_cluster(K) and request.core == "standard" and request.name in methods


def require_room(K: Matrix, request: Request) -> None:
    """The factor is never held, but the landmarks' own block is factorised here."""
    count = request.size if request.tol is None else 1
    require_memory(K, 7 * count**2, f"The block of {count:,} landmarks")


def factorise(K: Matrix, diagonal: Array, goal: Array, request: Request) -> tuple[Factor, Array]:
    """All of a factor but `R`."""
    chooser, count, _, indices, _, random, points = request
    if indices is None and isinstance(chooser, Selector):
        indices = select(K, random, selector=chooser, count=count)
    if indices is None and points is None:
        found = by_pivoting(K, diagonal, random, chooser, count, goal)
    else:
        found = given(K, diagonal, indices, points)
    residual = found.residual
    return Factor(found.indices, None, found.mixer, residual.sum(), residual.min()), True


def given(K: Any, diagonal: Array, indices: Array, points: Any = None) -> Landmarks:
    points = K.landmarks(indices) if points is None else points
    with NUMPY.context():
        factor = factors.standard(points, points.diagonal().real, np.arange(points.shape[-1]))
    residual = K.unexplained(points, factor.mixer)
    definiteness.after(K, diagonal, np.minimum(factor.lowest, residual.min())).require()
    return Landmarks(indices, points, factor.mixer, residual)


def by_pivoting(
    K: Any, diagonal: Array, random: Random, rule: Any, limit: int, goal: Any
) -> Landmarks:
    """`limit` landmarks; with a `goal`, stop when the residual trace is within it."""
    state = Landmarks(np.zeros(0, np.intp), None, np.zeros((0, 0)), diagonal)
    while (count := len(state.indices)) < limit:
        shares = state.residual / as_divisor(diagonal)
        noise = _ROUNDING * NUMPY.eps(K.dtype) - min(0, shares.min())
        # Near rounding level, each point counts by its own size.
        settled = state.residual.sum() < 10 * noise * diagonal.sum()
        usable = np.where(shares > noise, shares if settled else state.residual, 0)
        usable[state.indices] = 0
        if goal is not None and count and (state.residual.sum() <= goal or not usable.any()):
            break
        if not usable.any():
            spare = np.setdiff1d(np.arange(limit), state.indices)[: limit - count]
            return given(K, diagonal, np.concatenate([state.indices, spare]))
        step = max(_FEWEST, count) if goal is None else max(4, count // 4)
        state = _extended(K, diagonal, state, usable, min(step, _MOST, limit - count), random, rule)
    return state


def _extended(
    K: Any, diagonal: Array, state: Landmarks, usable: Array, count: int, random: Random, rule: Any
) -> Landmarks:
    size = min(_POOL_PER_PIVOT * max(count, 4 * _FEWEST), int(np.count_nonzero(usable)))
    pool, weights = GreedyCholesky().propose(NUMPY, usable, size, random)
    points = K.landmarks(pool)
    block = points.to_dense()
    if state.points is not None:
        known = state.mixer @ points.on(state.points.X, points.X).to_dense()
        block = block - adjoint(known) @ known
    own, count = block.diagonal().real, min(count, size)
    roots = np.sqrt(usable[pool] / np.maximum(own, np.finfo(own.dtype).tiny))
    block = block * roots * roots[:, None]
    if (places := rule.screened(block, weights, 0 * own, count)[0]) is None:
        weighted = DenseMatrix(block * np.sqrt(weights * weights[:, None]))
        places = factors.by_pivoting(
            weighted, weighted.diagonal().real, random, rule=rule, count=count
        ).indices
    X = (
        points.X[places]
        if state.points is None
        else np.concatenate([state.points.X, points.X[places]])
    )
    return given(K, diagonal, np.concatenate([state.indices, pool[places]]), points.on(X, None))

"""Pivots among points that stay on a cluster. No worker stores the factor.

A round takes one pass for the residual diagonal, draws a pool of points by it, and brings only
those to the client. The pivot rule then runs on the pool, with each point weighted by
the inverse of its chance, so that its pivots follow the whole set's distribution. The landmarks
double in each round, which keeps the passes few.
"""

from typing import Any

import numpy as np

from gpucur.backends import NUMPY, Array, Random
from gpucur.fused import adjoint, as_divisor
from gpucur.kernel_matrices.landmarks import Factor, PointLandmarks
from gpucur.linalg import definiteness
from gpucur.linalg.roots import inverse_root
from gpucur.linalg.steering import Steering
from gpucur.matrices import DenseMatrix
from gpucur.selection.cholesky import GreedyCholesky
from gpucur.selection.landmarks import partial_cholesky
from gpucur.selection.landmarks.completion import explained
from gpucur.selection.landmarks.pivot_round import noise_floor

_POOL_PER_PIVOT = 8
_FEWEST, _MOST = 16, 400
#: A residual below this many eps of its own diagonal entry is rounding error.
_ROUNDING = 100


def by_pivoting(
    K: Any,
    diagonal: Array,
    random: Random,
    rule: Any,
    limit: int,
    goal: Any,
    steering: Steering | None = None,
) -> tuple[Array, Factor]:
    """`limit` pivots, and all of their factor but R; with a `goal`, only as many as reach it."""
    indices, X = np.zeros(0, np.intp), np.zeros((0, K.centre.shape[-1]), K.centre.dtype)
    mixer = np.zeros((0, 0))
    residual = diagonal
    rounding = _ROUNDING * NUMPY.eps(K.dtype)
    barred = np.zeros(len(diagonal), bool) if steering is None else steering.barred
    if steering is not None and steering.kept is not None:
        indices = steering.kept
        X = K.down.take(steering.kept)
        mixer, residual = _on_landmarks(K, diagonal, indices, X)
    while (count := len(indices)) < limit:
        floor = noise_floor(residual, diagonal, rounding)
        # Near rounding level, each point counts by its own size.
        settled = residual.sum() < 10 * floor.sum()
        usable = np.where(
            residual > floor, residual / as_divisor(diagonal) if settled else residual, 0
        )
        usable[indices] = usable[barred] = 0
        if goal is not None and count and (residual.sum() <= goal or not usable.any()):
            break
        if usable.any():
            step = min(max(_FEWEST, count) if goal is None else max(4, count // 4), _MOST)
            more, points = _next_pivots(K, X, mixer, usable, min(step, limit - count), random, rule)
        else:
            unused = np.setdiff1d(np.flatnonzero(~barred)[:limit], indices)
            more = unused[: 1 if goal is not None else limit - count]
            points = K.down.take(more)
        indices, X = np.concatenate([indices, more]), np.concatenate([X, points])
        mixer, residual = _on_landmarks(K, diagonal, indices, X)
    return indices, Factor(None, mixer, residual.sum(), residual.min())


def _on_landmarks(K: Any, diagonal: Array, indices: Array, X: Array) -> tuple[Array, Array]:
    """Their mixer, and from one pass, the residual diagonal."""
    landmarks = PointLandmarks(indices, K.on(X))
    mixer, lowest = definiteness.whitening(K, landmarks.block(), diagonal)
    residual = diagonal - explained(K, landmarks, mixer)
    definiteness.after(K, diagonal, np.minimum(lowest, residual.min())).require()
    return mixer, residual


def _next_pivots(
    K: Any, known: Array, mixer: Array, usable: Array, count: int, random: Random, rule: Any
) -> tuple[Array, Array]:
    """Their indices, and their points."""
    size = min(_POOL_PER_PIVOT * max(count, 4 * _FEWEST), int(np.count_nonzero(usable)))
    pool, weights = GreedyCholesky().propose(NUMPY, usable, size, random)
    points = K.down.take(pool)
    block = K.on(points).to_dense()
    if len(known):
        features = mixer @ K.on(known, points).to_dense()
        block = block - adjoint(features) @ features
    own = block.diagonal().real
    count = min(count, size)
    roots = np.sqrt(usable[pool] / np.maximum(own, np.finfo(own.dtype).tiny))
    block = block * roots * roots[:, None]
    if (places := rule.screen(block, weights, 0 * own, count)[0]) is None:
        weighted = DenseMatrix(block * np.sqrt(weights * weights[:, None]))
        sizes = np.maximum(weighted.diagonal().real, 0)
        places = partial_cholesky.by_pivoting(weighted, sizes, random, rule=rule, count=count)[0]
    # The pool may have too few distinct points. The next round's then gets the places left.
    chosen = block[np.ix_(places, places)]
    rounding = _ROUNDING * NUMPY.eps(K.dtype)
    root, succeeded = inverse_root(chosen, rounding, rounding)
    if succeeded:
        places = places[np.abs(root.diagonal() ** 2 * chosen.diagonal()) * rounding < 0.1]
    return pool[places], points[places]

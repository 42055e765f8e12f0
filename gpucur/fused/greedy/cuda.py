"""The greedy loops on CuPy: each is one launch of one kernel."""

import math
from typing import Any

import cupy

from gpucur.backends import Array, backend_of
from gpucur.fused import fusible, greedy
from gpucur.fused.definite import add_to_diagonal
from gpucur.fused.greedy import PARALLEL, PENALTY, Scores
from gpucur.fused.launch import checked_on, contiguous, launch_teams

#: The most entries of Gram matrices that are formed just to save launches.
_GRAM_ENTRIES = 2**24


_copy_scores = cupy.ElementwiseKernel(
    "A f, B g, C noise, D linear, E quadratic, bool curved",
    "T y0, T y1, T y2, T y3, T y4",
    "y0 = f, y1 = g, y2 = noise, y3 = linear, y4 = curved ? quadratic : 0",
    "gpucur_copy_scores",
)


def _samples(draw: Any) -> Any:
    Y = draw(2, 6, 9)
    small = (draw(2, 9) / 10 for _ in range(3))
    H = Y.mT @ Y
    N = (Y.mT * draw(2, 1, 6)) @ Y
    return [(H, N, Scores(*map(backend_of(Y).diagonal, (N, H)), *small), 4)]


@checked_on(_samples, greedy.gram_steps)
def gram_steps(H: Array, N: Array, scores: Scores, count: int, penalty: float = PENALTY) -> Array:
    *batch, n, _ = H.shape
    given = (scores.linear if x is None else x for x in scores)
    vectors = cupy.empty((5, *batch, n), H.dtype)
    _copy_scores(*given, scores.quadratic is not None, *vectors)
    picks = cupy.empty((*batch, count), cupy.int64)
    W, Z = cupy.empty((2, *batch, count, n), H.dtype)
    launch_teams(
        "greedy",
        math.prod(batch),
        H,
        picks,
        *contiguous(H, N),
        *vectors,
        W,
        Z,
        n,
        count,
        PARALLEL,
        penalty,
    )
    return picks


def sketch_steps(Y: Array, weights: Array, scores: Scores, count: int) -> Array:
    if Y.dtype.kind != "f" or Y.size // Y.shape[-2] * Y.shape[-1] > _GRAM_ENTRIES:
        return NotImplemented
    return gram_steps(Y.mT @ Y, (Y.mT * weights[..., None, :]) @ Y, scores, count)


def backward_steps(X: Array, weights: Array, noise: float, drop: int) -> Array:
    """Forward steps among the duals, towards the least loss. They are small, and need float64."""
    if X.dtype.kind != "f":
        return NotImplemented
    backend, X, count = backend_of(X), X.astype(float), X.shape[-2]
    inverse = backend.cholesky_and_inverse(add_to_diagonal(X @ X.mT, noise**2))[1]
    H = inverse.mT @ inverse
    duals = H @ X
    N = _negated_product(duals, weights) @ duals.mT
    diagonals = N.diagonal(0, -2, -1), H.diagonal(0, -2, -1)
    dropped = gram_steps(H, N, _scores(*diagonals), drop, 0.0)
    if dropped is NotImplemented:
        return dropped
    return greedy.dropped_last(dropped, count)


@fusible
def _negated_product(duals: Array, weights: Array) -> Array:
    return -duals * weights[..., None, :]


@fusible
def _scores(gains: Array, lengths: Array) -> Scores:
    return Scores(gains, lengths, 1e-9 + 0 * lengths, 0 * lengths)

"""The greedy loops on CuPy: each is one launch of one kernel."""

import math
from typing import Any

import cupy

from gpucur.backends import Array, backend_of
from gpucur.fused import greedy
from gpucur.fused.greedy import PARALLEL, PENALTY, Scores
from gpucur.fused.launch import checked_on, contiguous, launch_teams

#: The most entries of Gram matrices that are formed just to save launches.
_GRAM_ENTRIES = 2**24


def _samples(draw: Any) -> Any:
    Y, small = draw(2, 6, 9), (draw(2, 9) / 10 for _ in range(3))
    H, N = Y.mT @ Y, (Y.mT * draw(2, 1, 6)) @ Y
    return [(H, N, Scores(*map(backend_of(Y).diagonal, (N, H)), *small), 4)]


@checked_on(_samples, greedy.gram_steps)
def gram_steps(H: Array, N: Array, scores: Scores, count: int, penalty: float = PENALTY) -> Array:
    *batch, n, _ = H.shape
    f, g, *rest = (
        cupy.broadcast_to(0 * scores.g if x is None else x, H.shape[:-1]) for x in scores
    )
    vectors = (
        *(cupy.array(x, H.dtype, order="C") for x in (f, g)),
        *contiguous(*(x.astype(H.dtype, copy=False) for x in rest)),
    )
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
    inverse = backend.cholesky_and_inverse(X @ X.mT + noise**2 * cupy.eye(count))[1]
    H = inverse.mT @ inverse
    duals = H @ (X * cupy.sqrt(weights)[..., None, :])
    N, lengths = -duals @ duals.mT, backend.diagonal(H)
    dropped = gram_steps(
        H, N, Scores(backend.diagonal(N), lengths, 1e-9 + 0 * lengths, 0 * lengths), drop, 0.0
    )
    if dropped is NotImplemented:
        return dropped
    turns = (
        (cupy.arange(count) == dropped[..., None]) * (2 * count - cupy.arange(drop))[:, None]
    ).sum(axis=-2)
    return cupy.argsort(cupy.maximum(turns, cupy.arange(count)), axis=-1)

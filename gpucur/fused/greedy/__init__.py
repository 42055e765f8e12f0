"""The sequential loops of greedy selection. `selection.greedy.forward` explains the names."""

import math
from typing import Any, NamedTuple

from gpucur.backends import Array, backend_of
from gpucur.fused.dispatch import fused
from gpucur.fused.entrywise import abs2, adjoint, as_divisor, conj, real_part
from gpucur.fused.factorisations import householder_lq
from gpucur.fused.fusion import fusible

#: A column this close to parallel with a chosen one is a duplicate: its own direction is not new.
PARALLEL = 0.999
#: Makes a duplicate's score negative, so that it is taken only when nothing else is left.
PENALTY = 1e6


class Scores(NamedTuple):
    """A step takes the largest `f / (g + noise)`. `f` includes `(linear + quadratic g) g`."""

    f: Array
    g: Array
    noise: Array
    linear: Array
    quadratic: Array | None = None


def updated(scores: Scores, w: Array, z: Array, share: Array, pivot: Array) -> Scores:
    """After a step whose pivot's `g` was this `share` of its `g + noise`."""
    backend = backend_of(w)
    f, g, _, linear, quadratic = scores
    explained = abs2(w)
    slope = linear if quadratic is None else linear + quadratic * (2 * g - explained)
    f = f - real_part(conj(w) * z) - slope * explained
    f = backend.xp.where(explained > PARALLEL * share * g, f - PENALTY, f)
    return scores._replace(f=backend.put(f, pivot, -math.inf), g=backend.xp.abs(g - explained))


def _normalised(w: Array, z: Array, scores: Scores, pivot: Array) -> tuple[Array, ...]:
    """A step's `w` and `z`, from the pivot's rows of `H` and `2 N`; their scale; and its share."""
    backend = backend_of(w)
    inside = backend.xp.abs(backend.take_columns(w, pivot))
    scale = 1 / backend.xp.sqrt(inside + backend.take(scores.noise, pivot)[..., None])
    w = w * scale
    z = z * scale
    z = z - real_part(backend.take_columns(z, pivot)) * scale / 2 * w
    return w, z, scale, (inside * scale * scale)[..., 0]


@fused
def sketch_steps(Y: Array, weights: Array, scores: Scores, count: int) -> Array:
    """`count` columns of `Y`. Each step is one product of two vectors with it."""
    backend = backend_of(Y)
    xp = backend.xp
    *batch, size, _ = Y.shape
    weights = weights[..., None, :]

    def step(i: Any, state: tuple[Any, ...]) -> tuple[Any, ...]:
        scores, P, indices = state
        pivot = xp.argmax(scores.f / (scores.g + scores.noise), axis=-1, keepdims=True)
        u = conj(backend.take_columns(Y, pivot)) @ P
        rows = xp.concat([u, (u * weights) @ P], axis=-2) @ Y
        w, z, scale, share = _normalised(rows[..., :1, :], 2 * rows[..., 1:, :], scores, pivot)
        return (
            updated(scores, w[..., 0, :], z[..., 0, :], share, pivot),
            P - adjoint(u * scale) * (u * scale),
            backend.set_rows(indices, i, pivot[..., None]),
        )

    start: tuple[Any, ...] = (
        scores,
        xp.broadcast_to(backend.eye(size, Y.dtype), (*batch, size, size)),
        backend.zeros((*batch, count, 1), backend.default_dtype("indexing")),
    )
    return backend.loop(0, count, step, start)[-1][..., 0]


@fused
def gram_steps(H: Array, N: Array, scores: Scores, count: int) -> Array:
    """The same for a few candidates, from `H = Y^H P Y` and `N = Y^H P M P Y`."""
    backend = backend_of(H)
    xp = backend.xp
    *batch, _, n = H.shape

    def step(i: Any, state: tuple[Any, ...]) -> tuple[Any, ...]:
        scores, W, Z, indices = state
        pivot = xp.argmax(scores.f / (scores.g + scores.noise), axis=-1, keepdims=True)
        on_w, on_z = (conj(backend.take_columns(X, pivot)) for X in (W, Z))
        w = backend.take_rows(H, pivot) - on_w @ W
        z = 2 * backend.take_rows(N, pivot) - on_w @ Z - on_z @ W
        w, z, _, share = _normalised(w, z, scores, pivot)
        return (
            updated(scores, w[..., 0, :], z[..., 0, :], share, pivot),
            backend.set_rows(W, i, w),
            backend.set_rows(Z, i, z),
            backend.set_rows(indices, i, pivot[..., None]),
        )

    W, Z = (backend.zeros((*batch, count, n), H.dtype) for _ in range(2))
    indices = backend.zeros((*batch, count, 1), backend.default_dtype("indexing"))
    return backend.loop(0, count, step, (scores, W, Z, indices))[-1][..., 0]


@fused
def backward_steps(X: Array, weights: Array, noise: float, drop: int) -> Array:
    """The order of `by_importance`, for the rows of `X`, each with some independent `noise`."""
    backend = backend_of(X)
    xp = backend.xp
    *batch, count, size = X.shape
    # `[X, noise I]`. XLA can take a second to compile a concatenation here.
    identity = backend.eye(size + count, X.dtype)
    Q = householder_lq(X @ identity[:size, :] + noise * identity[size:, :])[1]
    # Row j of `duals` is orthogonal to every column but j: it is the direction lost with j.
    # With [X, noise] = L Q, the noise block of Q is a multiple of inv(L), so nothing is solved.
    duals = adjoint(Q[..., size:]) @ Q / noise
    weights = xp.concat([weights, backend.zeros((*batch, count), weights.dtype)], axis=-1)
    places = backend.arange(count)

    def step(i: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        duals, position = state
        squares = abs2(duals)
        lengths = as_divisor(xp.sum(squares, axis=-1))
        loss = (squares @ weights[..., None])[..., 0] / lengths
        pivot = xp.argmin(xp.where(position < count, loss, math.inf), axis=-1, keepdims=True)
        lost = backend.take_rows(duals, pivot)
        overlap = duals @ adjoint(lost) / backend.take(lengths, pivot)[..., None]
        return duals - overlap * lost, xp.where(places == pivot, 2 * count - i, position)

    position = backend.loop(0, drop, step, (duals, xp.broadcast_to(places, (*batch, count))))[1]
    return xp.argsort(position, axis=-1)


def dropped_last(dropped: Array, count: int) -> Array:
    """The places up to `count`, with the `dropped` ones at the end, the first of them last."""
    backend = backend_of(dropped)
    places = backend.arange(count)
    return backend.xp.argsort(_turns(dropped, places[: dropped.shape[-1]], places, count), axis=-1)


@fusible
def _turns(dropped: Array, steps: Array, places: Array, count: int) -> Array:
    xp = backend_of(dropped).xp
    return xp.max(
        xp.where(dropped[..., None] == places, 2 * count - steps[:, None], places), axis=-2
    )

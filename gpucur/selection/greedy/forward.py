"""Forward greedy steps on a sketch (after Farahat, Ghodsi and Kamel, 2011).

Column j is modelled as its coordinates `y_j` in the sketch, plus a direction of its own that holds
its energy `t_j` outside the sketch. With `P` the part of the sketch that the chosen columns leave
unexplained, and `M` the Gram matrix of the target, a step takes the largest

    f_j / (g_j + t_j),    f_j = y_j^H P M P y_j,    g_j = y_j^H P y_j,

which is the fall in the squared error. Where the columns are themselves the target, the own
direction adds `2 g_j t_j + t_j^2` to `f_j`. A step takes `u^H u` from `P`, so with `w = u Y` it
lowers `g` by `|w|^2`, and `f` by `conj(w) z` and the own direction's `2 t |w|^2`.
"""

import math
from typing import Any, NamedTuple

from gpucur.backends import Array, Backend, Random
from gpucur.fused import abs2, adjoint, conj, squared_norms
from gpucur.fused.greedy import greedy_update

#: The noise that every column is given, as a share of its energy. It keeps the rounding errors of
#: the single-precision recursion from looking like a gain.
_ROUNDING_SHARE = 1e-4
#: Noise that all columns share evenly. Where nothing else decides, it prefers long columns, which
#: keeps the choice well conditioned.
_EVEN_NOISE = 0.1
#: A column this close to parallel with a chosen one is a duplicate: its own direction is not new.
_PARALLEL = 0.999
#: Makes a duplicate's score negative, so that it is taken only when nothing else is left.
_PENALTY = 1e6
#: On a side of twice this length or more, the steps see only this many columns.
_SHORTLIST = 16384


class Candidates(NamedTuple):
    """Whitened columns, in single precision, on the principal axes of the target."""

    Y: Array
    #: The diagonal of `M`, each entry below 1.
    weights: Array
    #: `t_j`.
    outside: Array


def forward_steps(
    backend: Backend, candidates: Candidates, count: int, own: bool, random: Random
) -> Array:
    """`count` distinct columns. `own` says whether the columns are themselves the target."""
    Y, weights, t = candidates
    g = squared_norms(Y, -2)
    f = (weights[..., None, :] @ abs2(Y))[..., 0, :]
    noise = t + _ROUNDING_SHARE * g + _EVEN_NOISE / Y.shape[-1]
    vectors = (f + t * (2 * g + t), g, noise, 2 * t) if own else (f, g, noise, 0 * t)
    size = max(_SHORTLIST, 32 * count)
    if Y.shape[-1] < 2 * size:
        return _steps(backend, Y, weights, vectors, count)
    short = _shortlist(backend, vectors[0] / (g + noise), g + noise, size, random)
    vectors = tuple(backend.take(vector, short) for vector in vectors)
    Y = backend.take_columns(Y, short).mT
    return backend.take(short, _steps(backend, Y, weights, vectors, count))


def _shortlist(backend: Backend, scores: Array, energy: Array, size: int, random: Random) -> Array:
    """The best first picks, which may all be alike, and as many drawn by ridge leverage."""
    xp = backend.xp
    threshold = backend.take(scores, backend.largest(scores, size // 2)[..., -1:])
    priority = energy / (1 - random.uniform(scores.shape[-1:], scores.dtype))
    return backend.largest(xp.where(scores > threshold, math.inf, priority), size)


def _steps(
    backend: Backend, Y: Array, weights: Array, vectors: tuple[Array, ...], count: int
) -> Array:
    """Each step is two products of a vector with `Y`, which update `f` and `g`."""
    xp = backend.xp
    *batch, size, _ = Y.shape
    f, g, noise, twice_own = vectors
    weights = weights[..., None, :]

    def step(i: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        f, g, directions, indices = state
        pivot = xp.argmax(f / (g + noise), axis=-1, keepdims=True)
        D = backend.filled(directions, i)

        def unexplained(row: Array) -> Array:  # row @ P, with P = I - D^H D
            return row - (row @ adjoint(D)) @ D

        y = backend.take_columns(Y, pivot)
        u = unexplained(conj(y))
        inside = xp.abs(u @ y.mT)
        total = inside + backend.take(noise, pivot)[..., None]
        u = u / xp.sqrt(total)
        weighted = u * weights
        v = 2 * unexplained(weighted) - (weighted @ adjoint(u)) * u
        w, z = (u @ Y)[..., 0, :], (v @ Y)[..., 0, :]
        parallel = (_PARALLEL * inside / total)[..., 0]
        f, g = greedy_update(f, g, w, z, twice_own, parallel, pivot, _PENALTY)
        return (
            f,
            g,
            backend.set_rows(directions, i, u),
            backend.set_rows(indices, i, pivot[..., None]),
        )

    start: tuple[Array, ...] = (
        f,
        g,
        backend.zeros((*batch, count, size), Y.dtype),
        backend.zeros((*batch, count, 1), backend.default_dtype("indexing")),
    )
    return backend.loop(0, count, step, start)[-1][..., 0]

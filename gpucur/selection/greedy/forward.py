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
from gpucur.fused import abs2, adjoint, conj, real_part, squared_norms
from gpucur.fused.greedy import PARALLEL, PENALTY, Scores, gram_steps, sketch_steps
from gpucur.linalg.gram import principal_block

#: The noise that every column is given, as a share of its energy. It keeps the rounding errors of
#: the single-precision recursion from looking like a gain.
_ROUNDING_SHARE = 1e-4
#: Noise that all columns share evenly. Where nothing else decides, it prefers long columns, which
#: keeps the choice well conditioned.
_EVEN_NOISE = 0.1
#: On a side of twice this length or more, the steps see only this many columns.
_SHORTLIST = 16384
#: From this count on, steps run in rounds, each on a few candidates.
_ROUNDS_FROM = 64


class Candidates(NamedTuple):
    """Whitened columns, in single precision, on the principal axes of the target."""

    Y: Array
    #: The diagonal of `M`, each entry below 1.
    weights: Array
    #: `t_j`.
    outside: Array


def forward_steps(
    backend: Backend,
    candidates: Candidates,
    count: int,
    own: bool,
    random: Random,
    barred: Array | None = None,
) -> Array:
    """`count` distinct columns. `own` says whether the columns are themselves the target.

    Those flagged as `barred` are not taken, as long as any other is left.
    """
    Y, weights, t = candidates
    g = squared_norms(Y, -2)
    f = (weights[..., None, :] @ abs2(Y))[..., 0, :]
    noise = t + _ROUNDING_SHARE * g + _EVEN_NOISE / Y.shape[-1]
    scores = Scores(f + t * (2 * g + t), g, noise, 2 * t) if own else Scores(f, g, noise, 0 * t)
    if barred is not None:
        scores = scores._replace(f=backend.xp.where(barred, -math.inf, scores.f))
    size = max(_SHORTLIST, 32 * count)
    if Y.shape[-1] < 2 * size:
        return _steps(backend, Y, weights, scores, count, random)
    short = _shortlist(backend, scores, size, random.uniform(g.shape[-1:], g.dtype))
    Y = backend.take_columns(Y, short).mT
    return backend.take(
        short, _steps(backend, Y, weights, _at(backend, scores, short), count, random)
    )


def _at(backend: Backend, scores: Scores, places: Array) -> Scores:
    return Scores(*(backend.take(vector, places) for vector in scores[:4]))


def _shortlist(backend: Backend, scores: Scores, size: int, draws: Array) -> Array:
    """The best next picks, which may all be alike, and as many drawn by ridge leverage."""
    xp, energy = backend.xp, scores.g + scores.noise
    gains = scores.f / energy
    threshold = backend.take(gains, backend.largest(gains, size // 2)[..., -1:])
    priority = xp.where(gains < 0, gains, energy / (1 - draws))
    return backend.largest(xp.where(gains > threshold, math.inf, priority), size)


def _steps(
    backend: Backend, Y: Array, weights: Array, scores: Scores, count: int, random: Random
) -> Array:
    """For a large count, each round steps through a shortlist, and then updates all the scores."""
    *batch, size, n = Y.shape
    # On a GPU, a round's launches and small factorisations cost more than a long shortlist.
    rounds, least = (min(-(-count // 64), 8), 1024) if backend.on_gpu else (8, 192)
    steps = -(-count // rounds)
    if count < _ROUNDS_FROM or steps * rounds > n:
        return sketch_steps(Y, weights, scores, count)
    xp, listed, weights = backend.xp, min(n, least + 3 * steps), weights[..., None, :]
    draws = random.uniform((rounds, n), weights.dtype)

    def one_round(i: Any, state: tuple[Any, ...]) -> tuple[Any, ...]:
        scores, P, indices = state
        short = _shortlist(backend, scores, listed, backend.slice(draws, i, 1, -2)[0, :])
        own = backend.take_columns(Y, short)
        left = conj(own) @ P
        H, rooted = left @ own.mT, left * xp.sqrt(weights)
        places = gram_steps(H, rooted @ adjoint(rooted), _at(backend, scores, short), steps)
        pivots = backend.take(short, places)
        noise = backend.take(scores.noise, pivots)
        block = principal_block(H, places)
        L, inverse = backend.cholesky_and_inverse(
            block + backend.eye(steps, H.dtype) * noise[..., None]
        )
        U = inverse @ backend.take_rows(left, places)
        after = P - adjoint(U) @ U
        shares = 1 - noise / abs2(backend.diagonal(L))
        both = xp.concat([U, (U * weights) @ (P + after)], axis=-2) @ Y
        scores = _after_round(
            backend, scores, both[..., :steps, :], both[..., steps:, :], shares, pivots
        )
        return scores, after, backend.set_rows(indices, i, pivots[..., None, :])

    start: tuple[Any, ...] = (
        scores,
        xp.broadcast_to(backend.eye(size, Y.dtype), (*batch, size, size)),
        backend.zeros((*batch, rounds, steps), backend.default_dtype("indexing")),
    )
    return xp.reshape(backend.loop(0, rounds, one_round, start)[-1], (*batch, -1))[..., :count]


def _after_round(
    backend: Backend, scores: Scores, W: Array, Z: Array, shares: Array, pivots: Array
) -> Scores:
    """`updated`, for all the steps of a round at once."""
    xp, explained, steps = backend.xp, abs2(W), backend.arange(W.shape[-2])
    before = scores.g[..., None, :] - backend.cast(steps[:, None] > steps, shares.dtype) @ explained
    duplicate = xp.any(explained > PARALLEL * shares[..., None] * before, axis=-2)
    total = xp.sum(explained, axis=-2)
    f = scores.f - xp.sum(real_part(conj(W) * Z), axis=-2) - scores.linear * total
    f = backend.put(xp.where(duplicate, f - PENALTY, f), pivots, -math.inf)
    return scores._replace(f=f, g=xp.abs(scores.g - total))

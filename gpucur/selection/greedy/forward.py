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

from gpucur.backends import Array, Backend, Random, backend_of
from gpucur.fused import abs2, adjoint, conj, fusible, real_part, squared_norms, take_each
from gpucur.fused.definite import add_to_diagonal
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
    scores = _first_scores(f, g, t, barred, _EVEN_NOISE / Y.shape[-1], own=own)
    size = max(_SHORTLIST, 32 * count)
    if Y.shape[-1] < 2 * size:
        return _steps(backend, Y, weights, scores, count, random)
    short = _shortlist(backend, scores, size, random.uniform(g.shape[-1:], g.dtype))
    Y = backend.take_columns(Y, short).mT
    return backend.take(short, _steps(backend, Y, weights, _at(scores, short), count, random))


@fusible
def _first_scores(f: Array, g: Array, t: Array, barred: Array, even: float, *, own: bool) -> Scores:
    f = f + t * (2 * g + t) if own else f
    f = f if barred is None else backend_of(f).xp.where(barred, -math.inf, f)
    return Scores(f, g, t + _ROUNDING_SHARE * g + even, 2 * t if own else 0 * t)


def _at(scores: Scores, places: Array) -> Scores:
    return Scores(*take_each(places, *scores[:4]))


def _shortlist(backend: Backend, scores: Scores, size: int, draws: Array) -> Array:
    """The best next picks, which may all be alike, and as many drawn by ridge leverage."""
    gains = _gains(scores.f, scores.g, scores.noise)
    last = backend.largest(gains, size // 2)[..., -1:]
    return backend.largest(_priorities(gains, last, scores.g, scores.noise, draws), size)


@fusible
def _gains(f: Array, g: Array, noise: Array) -> Array:
    return f / (g + noise)


@fusible
def _priorities(gains: Array, last: Array, g: Array, noise: Array, draws: Array) -> Array:
    backend = backend_of(gains)
    priority = backend.xp.where(gains < 0, gains, (g + noise) / (1 - draws))
    return backend.xp.where(gains > backend.take(gains, last), math.inf, priority)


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
    xp = backend.xp
    listed = min(n, least + 3 * steps)
    weights = weights[..., None, :]
    draws = random.uniform((rounds, n), weights.dtype)

    roots = xp.sqrt(weights)
    places = backend.arange(steps)
    earlier = backend.cast(places[:, None] > places, weights.dtype)

    def one_round(i: Any, state: tuple[Any, ...]) -> tuple[Any, ...]:
        scores, P, indices = state
        short = _shortlist(backend, scores, listed, backend.slice(draws, i, 1, -2)[0, :])
        own = backend.take_columns(Y, short)
        left = conj(own) @ P
        H = left @ own.mT
        rooted = left * roots
        listed_scores = _at(scores, short)
        places = gram_steps(H, rooted @ adjoint(rooted), listed_scores, steps)
        pivots, noise = take_each(places, short, listed_scores.noise)
        indices = backend.set_rows(indices, i, pivots[..., None, :])
        if isinstance(i, int) and i == rounds - 1:
            return scores, P, indices
        block = add_to_diagonal(principal_block(H, places), noise)
        L, inverse = backend.cholesky_and_inverse(block)
        U = inverse @ backend.take_rows(left, places)
        after = P - adjoint(U) @ U
        both = xp.concat([U, (U * weights) @ (P + after)], axis=-2) @ Y
        arrays = both[..., :steps, :], both[..., steps:, :], xp.linalg.diagonal(L), noise, earlier
        f, g = _after_round(scores.f, scores.g, scores.linear, *arrays)
        return scores._replace(f=backend.put(f, pivots, -math.inf), g=g), after, indices

    start: tuple[Any, ...] = (
        scores,
        xp.broadcast_to(backend.eye(size, Y.dtype), (*batch, size, size)),
        backend.zeros((*batch, rounds, steps), backend.default_dtype("indexing")),
    )
    return xp.reshape(backend.loop(0, rounds, one_round, start)[-1], (*batch, -1))[..., :count]


@fusible
def _after_round(
    f: Array,
    g: Array,
    linear: Array,
    W: Array,
    Z: Array,
    roots: Array,
    noise: Array,
    earlier: Array,
) -> tuple[Array, Array]:
    """f and g as in `updated`, for all the steps of a round. Their pivots had these `roots`."""
    xp = backend_of(f).xp
    explained = abs2(W)
    before = g[..., None, :] - earlier @ explained
    shares = 1 - noise[..., None] / abs2(roots[..., None])
    duplicate = xp.any(explained > PARALLEL * shares * before, axis=-2)
    total = xp.sum(explained, axis=-2)
    f = f - xp.sum(real_part(conj(W) * Z), axis=-2) - linear * total
    return xp.where(duplicate, f - PENALTY, f), xp.abs(g - total)

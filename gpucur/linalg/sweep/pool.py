"""A round's pivots, chosen among a pool of columns. Nothing here reads the whole matrix."""

import math
from typing import Any, NamedTuple

from gpucur.backends import Array, Random, backend_of
from gpucur.fused import abs2, adjoint, as_divisor, at_least, at_most, fusible, real_part, take_each
from gpucur.fused.elimination import eliminate
from gpucur.fused.greedy import PENALTY, Scores, gram_steps
from gpucur.linalg.gram import principal_block

#: A round's squared pivots fall by at most eps to this power. More takes fewer rounds, but the
#: pool's Gram matrix and its stale draw then guide the last ones less well.
_DEPTH = 0.65
#: Greedy steps see this share of an average residual as noise in each. Of two columns that gain
#: alike, they then prefer the longer, which keeps the coefficients small.
_EVEN_NOISE = 0.1


class Rule(NamedTuple):
    """How a round takes its pivots. By default, the pool's longest residuals, as far as it can."""

    #: Whether they are among those that lower the error most.
    greedy: bool = False
    #: It ends where a squared pivot falls below this share of its first.
    floor: float = 0.0


QUICK, GREEDY = Rule(), Rule(greedy=True)
#: Short rounds keep the pool fresh, and so the pivots near those of complete pivoting.
FAITHFUL = Rule(floor=0.03)


class Pool(NamedTuple):
    """A priority sample of the columns (Duffield, Lund and Thorup, 2007)."""

    indices: Array
    #: One over each one's chance.
    weights: Array
    #: The squared residual that each must exceed to be a pivot.
    floors: Array

    @staticmethod
    def drawn(squares: Array, noise: Array, size: int, random: Random) -> "Pool":
        """By the residuals' `squares`, which are negative for the columns that have been taken."""
        backend = backend_of(squares)
        n = squares.shape[-1]
        xp = backend.xp
        keys = _keys(squares, random.uniform((n,), squares.dtype))
        indices = backend.largest(keys, min(size, n))
        last = indices[..., -1:] if size < n else None
        # In ascending order, they are quicker to read.
        indices = backend.shortcut(lambda: True, lambda: xp.sort(indices, axis=-1), lambda: indices)
        return Pool(indices, *_weights_and_floors(indices, last, keys, squares, noise))


@fusible
def _keys(squares: Array, draws: Array) -> Array:
    return squares / (1 - draws)


@fusible
def _weights_and_floors(
    indices: Array, last: Array, keys: Array, squares: Array, noise: Array
) -> tuple[Array, Array]:
    backend = backend_of(indices)
    own, floors = take_each(indices, squares, noise)
    bar = 0.0 if last is None else backend.take(keys, last)
    weights = backend.xp.where((own > 0) & (own < bar), bar / own, 1.0)
    return weights, backend.xp.where(own < 0, math.inf, floors)


def pivots_among(X: Array, pool: Pool, steps: int, rule: Rule) -> tuple[Array, Array]:
    """The places of up to `steps` rows of the pool's residual X, and a rough basis of them.

    They are the pivots of complete pivoting on the Gram matrix, maybe within a greedy shortlist.
    A step that finds none gets the place 0 and a zero row.
    """
    backend = backend_of(X)
    xp = backend.xp
    gram = X @ adjoint(X)
    own = real_part(xp.linalg.diagonal(gram))
    floors = pool.floors
    if rule.greedy:
        short = _shortlist(gram, own, pool, steps)
        gram = principal_block(gram, short)
        own, floors = take_each(short, own, floors)
    floors, shifts = _raised(own, floors, max(backend.eps(X.dtype) ** _DEPTH, rule.floor))
    places, inverse = eliminate(gram, own, shifts, floors, False, steps)
    # Zero rows cost a GPU less than waiting to know their number.
    found = backend.shortcut(
        lambda: True, lambda: int(xp.max(xp.count_nonzero(places >= 0, axis=-1))), lambda: steps
    )
    inverse = backend.filled(backend.filled(inverse, found).mT, found).mT
    places = at_least(places[..., : inverse.shape[-1]], 0)
    places = backend.take(short, places) if rule.greedy else places
    return places, inverse @ backend.take_rows(X, places)


@fusible
def _raised(own: Array, floors: Array, share: float) -> tuple[Array, Array]:
    """The floors, at least at this `share` of the longest residual; and zeros."""
    xp = backend_of(own).xp
    top = xp.max(xp.where(own > floors, own, 0.0), axis=-1, keepdims=True)
    return xp.maximum(floors, share * top), 0 * own


def _shortlist(gram: Array, own: Array, pool: Pool, count: int) -> Array:
    """The places of those that lower the whole error most, as the pool estimates it.

    With the weights w, column j lowers it by `sum(w_i |gram_ij|^2) / gram_jj`, where w_j is one.
    """
    H, rooted, *rest = _normalised(gram, own, pool.floors, pool.weights, own.shape[-1])
    N = rooted @ adjoint(rooted)
    return gram_steps(H, N, _scores(real_part(backend_of(N).xp.linalg.diagonal(N)), *rest), count)


@fusible
def _normalised(
    gram: Array, own: Array, floors: Array, weights: Array, size: int
) -> tuple[Array, ...]:
    """H and a root of N; and the rest of the arguments of `_scores`."""
    xp = backend_of(gram).xp
    usable = own > floors
    mean = as_divisor(xp.sum(xp.where(usable, own, 0.0), axis=-1, keepdims=True)) / size
    shares = xp.where(usable, weights, 0.0) / xp.sum(weights, axis=-1, keepdims=True)
    H = gram / mean[..., None]
    return H, H * xp.sqrt(shares)[..., None, :], usable, own / mean, shares / weights - shares


@fusible
def _scores(squares: Array, usable: Array, g: Array, quadratic: Array) -> Scores:
    f = backend_of(g).xp.where(usable, squares + quadratic * g * g, -2 * PENALTY)
    return Scores(f, g, _EVEN_NOISE + 0 * g, 0 * g, quadratic)


def orthonormal_prefix(V: Array, room: Any) -> tuple[Array, Any, Array]:
    """Cholesky QR of as many leading rows as are near orthonormal; their number, and their flags.

    A row fails if it is zero, or was mostly rounding error. A batch's items advance together, but
    one that is finished accepts nothing, and does not hold the others back.
    """
    backend = backend_of(V)
    xp = backend.xp
    places = backend.arange(V.shape[-2])
    gram = V @ adjoint(V)
    skews = xp.cumulative_sum(_skews(gram, places), axis=-1)
    count, accepted, both, gram = _prefix(skews, gram, places, room)
    count = backend.known(count)
    inverse = backend.filled(xp.where(both, backend.cholesky_and_inverse(gram)[1], 0.0), count)
    return inverse @ V, count, accepted[..., : inverse.shape[-2]]


@fusible
def _skews(gram: Array, places: Array) -> Array:
    """How far each row is from orthonormal to itself and those before it, squared."""
    backend = backend_of(gram)
    rows = places[:, None]
    errors = abs2(gram - backend.cast(rows == places, gram.dtype))
    return backend.xp.sum(backend.xp.where(places <= rows, errors, 0.0), axis=-1)


@fusible
def _prefix(skews: Array, gram: Array, places: Array, room: Any) -> tuple[Array, ...]:
    """How many rows stand; their flags, and those of their block; and the identity beyond it."""
    backend = backend_of(gram)
    xp = backend.xp
    sound = skews < 0.2
    counts = backend.cast(xp.count_nonzero(sound, axis=-1), places.dtype)
    least = xp.min(xp.where(counts > 0, counts, xp.max(counts))) if counts.ndim else counts
    count = at_most(least, room)
    accepted = sound & (places < count)
    both = accepted[..., None] & accepted[..., None, :]
    identity = backend.cast(places[:, None] == places, gram.dtype)
    return count, accepted, both, xp.where(both, gram, identity)

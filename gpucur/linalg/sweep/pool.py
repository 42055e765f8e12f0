"""A round's pivots, chosen among a pool of columns. Nothing here reads the whole matrix."""

import math
from typing import Any, NamedTuple

from gpucur.backends import Array, Random, backend_of
from gpucur.fused import abs2, adjoint, as_divisor, at_least, real_part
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
        backend, n = backend_of(squares), squares.shape[-1]
        xp, keys = backend.xp, squares / (1 - random.uniform((n,), squares.dtype))
        indices = backend.largest(keys, min(size, n))
        bar = backend.take(keys, indices[..., -1:]) if size < n else 0.0
        # In ascending order, they are quicker to read.
        indices = backend.shortcut(lambda: True, lambda: xp.sort(indices, axis=-1), lambda: indices)
        own = backend.take(squares, indices)
        weights = xp.where((own > 0) & (own < bar), bar / own, 1.0)
        return Pool(indices, weights, xp.where(own < 0, math.inf, backend.take(noise, indices)))


def pivots_among(X: Array, pool: Pool, steps: int, rule: Rule) -> tuple[Array, Array]:
    """The places of up to `steps` rows of the pool's residual X, and a rough basis of them.

    They are the pivots of complete pivoting on the Gram matrix, maybe within a greedy shortlist.
    A step that finds none gets the place 0 and a zero row.
    """
    backend = backend_of(X)
    xp, gram = backend.xp, X @ adjoint(X)
    own, floors = real_part(backend.diagonal(gram)), pool.floors
    if rule.greedy:
        short = _shortlist(gram, own, pool, steps)
        gram = principal_block(gram, short)
        own, floors = backend.take(own, short), backend.take(floors, short)
    top = xp.max(xp.where(own > floors, own, 0.0), axis=-1, keepdims=True)
    floors = xp.maximum(floors, max(backend.eps(X.dtype) ** _DEPTH, rule.floor) * top)
    places, inverse = eliminate(gram, own, xp.zeros_like(own), floors, False, steps)
    found = backend.known(xp.max(xp.count_nonzero(places >= 0, axis=-1)))
    inverse = backend.filled(backend.filled(inverse, found).mT, found).mT
    places = at_least(places[..., : inverse.shape[-1]], 0)
    places = backend.take(short, places) if rule.greedy else places
    return places, inverse @ backend.take_rows(X, places)


def _shortlist(gram: Array, own: Array, pool: Pool, count: int) -> Array:
    """The places of those that lower the whole error most, as the pool estimates it.

    With the weights w, column j lowers it by `sum(w_i |gram_ij|^2) / gram_jj`, where w_j is one.
    """
    backend = backend_of(gram)
    xp, usable = backend.xp, own > pool.floors
    mean = as_divisor(xp.sum(xp.where(usable, own, 0.0), axis=-1, keepdims=True)) / own.shape[-1]
    shares = xp.where(usable, pool.weights, 0.0) / xp.sum(pool.weights, axis=-1, keepdims=True)
    H, g = gram / mean[..., None], own / mean
    rooted = H * xp.sqrt(shares)[..., None, :]
    N, quadratic = rooted @ adjoint(rooted), shares / pool.weights - shares
    f = xp.where(usable, real_part(backend.diagonal(N)) + quadratic * g * g, -2 * PENALTY)
    return gram_steps(H, N, Scores(f, g, _EVEN_NOISE + 0 * g, 0 * g, quadratic), count)


def orthonormal_prefix(V: Array, room: Any) -> tuple[Array, Any, Array]:
    """Cholesky QR of as many leading rows as are near orthonormal; their number, and their flags.

    A row fails if it is zero, or was mostly rounding error. A batch's items advance together, but
    one that is finished accepts nothing, and does not hold the others back.
    """
    backend = backend_of(V)
    xp, size = backend.xp, V.shape[-2]
    gram, identity = V @ adjoint(V), backend.eye(size, V.dtype)
    skew = xp.sum(xp.tril(abs2(gram - identity)), axis=-1)
    accepted = xp.cumulative_sum(skew, axis=-1) < 0.2
    counts = backend.cast(xp.count_nonzero(accepted, axis=-1), backend.default_dtype("indexing"))
    least = xp.min(xp.where(counts > 0, counts, xp.max(counts))) if V.ndim > 2 else counts
    count = backend.known(xp.where(least < room, least, room))
    accepted = accepted & (backend.arange(size) < count)
    both = accepted[..., None] & accepted[..., None, :]
    inverse = backend.cholesky_and_inverse(xp.where(both, gram, identity))[1]
    inverse = backend.filled(xp.where(both, inverse, 0.0), count)
    return inverse @ V, count, accepted[..., : inverse.shape[-2]]

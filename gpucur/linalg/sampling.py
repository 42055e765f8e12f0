"""Random draws of indices, with given weights and a fixed count."""

from gpucur.backends import Array, Backend, Random, backend_of
from gpucur.fused import as_divisor, at_least, fusible

#: No sample is scaled as if it were less likely than this share of the average. Its entries may
#: be rounding error, which a larger scale would magnify.
_LEAST_CHANCE = 1e-4


def priorities(backend: Backend, weights: Array, draws: Array) -> Array:
    """Numbers whose descending order is a draw without replacement, from uniform `draws`.

    That is the order of arrival of exponential clocks. Unlike a cumulative sum, it stays accurate
    in single precision for millions of weights.
    """
    xp = backend.xp
    weights = weights / as_divisor(xp.max(weights, axis=-1, keepdims=True))
    return backend.cast(weights, xp.float32) / (2.0**-25 - xp.log1p(-draws))


def draw(
    backend: Backend, weights: Array, count: int, random: Random, replace: bool = False
) -> Array:
    """`count` indices, each drawn in proportion to its weight."""
    xp = backend.xp
    if not replace:
        draws = random.uniform(weights.shape[-1:], xp.float32)
        return backend.largest(priorities(backend, weights, draws), count)
    sums = xp.cumulative_sum(weights, axis=-1)
    marks = random.uniform((count, 1), weights.dtype) * sums[..., None, -1:]
    passed = xp.count_nonzero(sums[..., None, :-1] <= marks, axis=-1)
    return backend.cast(passed, backend.default_dtype("indexing"))


def chances_of(diagonal: Array, importance: Array | None) -> Array:
    """Equal, but zero for padding, and lower for a point that counts little."""
    real = backend_of(diagonal).cast(diagonal > 0, diagonal.dtype)
    return real if importance is None else real * importance


def chances(backend: Backend, weights: Array) -> Array:
    """`weights` over their sum; equal chances where they are all zero."""
    total = backend.xp.sum(weights, axis=-1, keepdims=True)
    return backend.xp.where(total > 0, weights / as_divisor(total), 1 / weights.shape[-1])


def unbiased_scales(backend: Backend, chances: Array, drawn: Array) -> Array:
    """`1 / sqrt(count * chance)` for each index drawn, which keeps squared lengths on average."""
    own = at_least(backend.take(chances, drawn), _LEAST_CHANCE / chances.shape[-1])
    return (drawn.shape[-1] * own) ** -0.5


def distinct_pivots(backend: Backend, pivots: Array) -> Array:
    """`pivots`, with unused indices in the places of the negative ones."""
    # Among as many first indices as there are places, enough are unused.
    count = pivots.shape[-1]
    unused, gaps = _unused_and_gaps(pivots, backend.arange(count))
    turns = backend.xp.cumulative_sum(gaps, axis=-1)
    return _filled(pivots, backend.largest(unused, count), turns)


@fusible
def _unused_and_gaps(pivots: Array, first: Array) -> tuple[Array, Array]:
    backend = backend_of(pivots)
    unused = ~backend.xp.any(pivots[..., None] == first, axis=-2)
    return backend.cast(unused, backend.xp.float32), backend.cast(pivots < 0, pivots.dtype)


@fusible
def _filled(pivots: Array, spare: Array, turns: Array) -> Array:
    backend = backend_of(pivots)
    return backend.xp.where(pivots >= 0, pivots, backend.take(spare, at_least(turns - 1, 0)))

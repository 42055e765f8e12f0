"""From a pool, the landmarks that lower the ridge loss most (Smola and Bartlett, 2001).

The pool has points that lie far apart, which reach every region, and points drawn uniformly, which
follow the bulk of the data.
"""

import math
from functools import partial
from typing import Any, NamedTuple

from gpucur.backends import Array, Random, backend_of
from gpucur.fused import abs2, as_divisor, promote, real_part, safe_sqrt
from gpucur.kernel_matrices.landmarks import is_distributed, landmarks_at
from gpucur.linalg.gram import normal_equations, principal_block
from gpucur.linalg.sampling import chances_of, priorities
from gpucur.linalg.steering import Steering
from gpucur.selection.cholesky import RPCholesky
from gpucur.selection.landmarks import pooled
from gpucur.selection.landmarks.completion import complete
from gpucur.selection.landmarks.sampled import draw_sample, is_worth_sampling
from gpucur.selection.landmarks.spread import far_apart
from gpucur.selection.regression import forward_selection

#: The choice sees at most this many points. For a large pool it sees fewer, to stay within this
#: many multiplications; but always this many for each landmark.
_MOST_POINTS, _WORK, _POINTS_PER_LANDMARK = 2**16, 2**34, 6
_POINTS_FOR_PIVOTS = 4096


class Targets(NamedTuple):
    """A regression's loss, `sum(weights |y - f|^2) + shift |f|^2`."""

    #: One target a row, with entries of at most 1.
    y: Array
    #: One for each point; None if all are 1.
    weights: Array | None
    #: With an axis of length one.
    shift: Array
    #: 1, but less for a point whose noise drowns its signal; None if all are alike.
    importance: Array | None


def pool_size(count: int) -> int:
    """About twice the count. The cost grows as its square, so a high rank has fewer to spare."""
    return count + min(count + min(count, 32), max(512, count // 2))


def supervised_indices(
    K: Any,
    diagonal: Array,
    targets: Targets,
    random: Random,
    steering: Steering | None,
    *,
    count: int,
) -> Array:
    backend = K.backend
    pool = _pool(K, diagonal, targets.importance, random, count)
    if steering is not None:
        pool, steering = _steered_pool(pool, diagonal, targets.importance, random, steering)
    H, overlaps, repeats = _normal_equations(K, pool, diagonal, targets, random, count)
    lengths = real_part(backend.diagonal(H))
    bias = steering and steering.bias(lengths)
    gram = partial(backend.take_rows, H), partial(principal_block, H)
    places, clear = forward_selection(*gram, lengths, overlaps, count, bias=bias)
    # Where rounding error decided, the pool's own order is better: it has the far points first.
    xp = backend.xp
    size = pool.shape[-1]
    order = backend.arange(size)
    kept = xp.any((places[..., None] == order) & clear[..., None], axis=-2)
    merits = xp.where(kept, size - order, xp.where(repeats, -size - order, -order))
    merits = backend.cast(merits, xp.float32)
    if steering is not None:
        return backend.take(pool, steering.sample(merits, count)[0])
    indices = backend.take(pool, backend.largest(merits, count))
    return complete(K, diagonal, indices, random, targets.importance)


def _steered_pool(
    pool: Array, diagonal: Array, importance: Array, random: Random, steering: Steering
) -> tuple[Array, Steering]:
    """The kept points, the free ones among the far points that lead `pool`, and uniform draws."""
    backend = backend_of(pool)
    size = pool.shape[-1]
    draws = random.uniform(diagonal.shape[-1:], backend.xp.float32)
    order = priorities(backend, chances_of(diagonal, importance), draws)
    far = backend.put(order, pool[..., : max(size // 4, 1)], math.inf)
    return steering.sample(far, size)


def _pool(K: Any, diagonal: Array, importance: Array, random: Random, count: int) -> Array:
    """Points that lie far apart, and then uniform draws."""
    backend = K.backend
    n = K.shape[-1]
    some = max(1, count // 2)
    xp = backend.xp
    chances = chances_of(diagonal, importance)
    size = min(pool_size(count), n)
    order = priorities(backend, chances, random.uniform((n,), xp.float32))
    order = xp.where(chances > 0, order, -1.0)
    if is_distributed(K):
        pivots = pooled.by_pivoting(K, diagonal, random, RPCholesky(), some, None)[0]
        order = xp.where(chances > 0, backend.put(order, pivots, math.inf), -1.0)
        return backend.largest(order, size)
    sample = None
    seen = max(_POINTS_FOR_PIVOTS, 3 * count)
    if is_worth_sampling(K, seen):
        sample = backend.largest(order, seen)
        K = K.on(K.down.take(sample))
        diagonal, chances, order = (backend.take(x, sample) for x in (diagonal, chances, order))
    reached = far_apart(K, diagonal, chances, some, random)
    pool = backend.largest(xp.where(reached, math.inf, order), size)
    return pool if sample is None else backend.take(sample, pool)


def _normal_equations(
    K: Any, pool: Array, diagonal: Array, targets: Targets, random: Random, count: int
) -> tuple[Array, Array, Array]:
    """`C^H C + shift W` and `C^H y`, for the pool's columns C and its block W.

    Also which of the pool repeat an earlier one.
    """
    backend = K.backend
    landmarks = landmarks_at(K, pool)
    y, weights, shift, importance = targets
    xp = backend.xp
    order = backend.arange(pool.shape[-1])
    size = pool.shape[-1]
    # These bring every entry to at most 1, so that the sums of squares stay in range.
    roots = xp.sqrt(backend.take(diagonal, pool))
    top = xp.max(diagonal, axis=-1, keepdims=True)
    scales = (1 / as_divisor(roots * xp.sqrt(top)))[..., None]
    W = landmarks.block(K) * scales * scales.mT
    same = abs2(W * top[..., None]) > 1 - 8 * backend.eps(W.dtype)
    most = max(min(_MOST_POINTS, _WORK // size**2), _POINTS_PER_LANDMARK * count)
    counted = chances_of(diagonal if importance is None else diagonal * importance, None)
    if (sample := draw_sample(K, most, counted, random)) is not None:
        # Fewer points need a smaller shift to give the same fit.
        shift = shift * (most / K.shape[-1])
        K = K.on(K.down.take(sample))
        y = backend.take_columns(y, sample).mT
        weights = None if weights is None else backend.take(weights, sample)
    vectors = (y,) if weights is None else (y, safe_sqrt(weights))
    both = landmarks.sum_blocks(K, partial(normal_equations, scales, False, False), *vectors)
    gram, W = promote(both[..., :size], W * shift[..., None])
    repeats = xp.any(same & (order[:, None] < order), axis=-2)
    return backend.cast(gram + W, y.dtype), backend.cast(both[..., size:], y.dtype), repeats

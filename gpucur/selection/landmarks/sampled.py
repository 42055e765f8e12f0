"""Pivots for a caller that holds no factor: on many points, those of a sample."""

from typing import Any

from gpucur.backends import Array, Random
from gpucur.fused import safe_sqrt
from gpucur.kernel_matrices.landmarks import has_points
from gpucur.linalg.sampling import chances_of, priorities
from gpucur.linalg.steering import Steering
from gpucur.matrices import Matrix
from gpucur.matrices.scaled import scaled
from gpucur.selection.cholesky import PivotRule
from gpucur.selection.landmarks.completion import complete
from gpucur.selection.landmarks.partial_cholesky import by_pivoting

#: On more points than give the factor this many entries, pivoting sees a sample.
_FACTOR_ENTRIES = 2**24


def is_worth_sampling(K: Matrix, size: int) -> bool:
    """Not if K has no points, or these would be nearly all."""
    return has_points(K) and 5 * size <= 4 * K.shape[-1]


def draw_sample(K: Matrix, size: int, weights: Array, random: Random) -> Array | None:
    """The indices of `size` points; None if such a sample is not worth it."""
    if not is_worth_sampling(K, size):
        return None
    return K.backend.largest(_order(K, weights, random), size)


def _order(K: Matrix, weights: Array, random: Random) -> Array:
    return priorities(K.backend, weights, random.uniform(K.shape[-1:], K.backend.xp.float32))


def pivots_on_a_sample(
    K: Any,
    diagonal: Array,
    importance: Array | None,
    random: Random,
    steering: Steering | None,
    *,
    rule: PivotRule,
    count: int,
) -> Array:
    take = K.backend.take
    size = max(_FACTOR_ENTRIES // count, 6 * count)
    part, own, weights = K, diagonal, importance
    sample = None
    chances = chances_of(diagonal, importance)
    if steering is None:
        sample = draw_sample(K, size, chances, random)
    elif is_worth_sampling(K, size):
        sample, steering = steering.sample(_order(K, chances, random), size)
    if sample is not None:
        part = K.on(K.down.take(sample))
        own = take(diagonal, sample)
        weights = None if importance is None else take(importance, sample)
    if weights is not None:
        part = scaled(part, *[safe_sqrt(weights)] * 2)
        own = own * weights
    indices = by_pivoting(part, own, random, steering, rule=rule, count=count)[0]
    if sample is None:
        return indices
    indices = take(sample, indices)
    return complete(K, diagonal, indices, random, importance) if steering is None else indices

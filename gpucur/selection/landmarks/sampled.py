"""Pivots for a caller that holds no factor: on many points, those of a sample."""

from typing import Any

from gpucur.backends import Array, Random
from gpucur.fused import safe_sqrt
from gpucur.kernel_matrices.landmarks import has_points
from gpucur.linalg.sampling import chances_of, priorities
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
    draws = random.uniform(K.shape[-1:], K.backend.xp.float32)
    return K.backend.largest(priorities(K.backend, weights, draws), size)


def pivots_on_a_sample(
    K: Any,
    diagonal: Array,
    importance: Array | None,
    random: Random,
    *,
    rule: PivotRule,
    count: int,
) -> Array:
    take, size = K.backend.take, max(_FACTOR_ENTRIES // count, 6 * count)
    part, own, weights = K, diagonal, importance
    if (sample := draw_sample(K, size, chances_of(diagonal, importance), random)) is not None:
        part, own = K.on(K.down.take(sample)), take(diagonal, sample)
        weights = None if importance is None else take(importance, sample)
    if weights is not None:
        part, own = scaled(part, *[safe_sqrt(weights)] * 2), own * weights
    indices = by_pivoting(part, own, random, rule=rule, count=count)[0]
    if sample is None:
        return indices
    return complete(K, diagonal, take(sample, indices), random, importance)

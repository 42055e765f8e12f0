"""Pivots for a caller that holds no factor: on many points, those of a sample."""

from typing import Any

from gpucur.backends import Array, Random, backend_of
from gpucur.fused import safe_sqrt
from gpucur.kernel_matrices.landmarks import has_points
from gpucur.linalg.sampling import priorities
from gpucur.matrices import Matrix
from gpucur.matrices.scaled import scaled
from gpucur.selection.cholesky import PivotRule
from gpucur.selection.landmarks.completion import complete
from gpucur.selection.landmarks.partial_cholesky import by_pivoting

#: On more points than give the factor this many entries, pivoting sees a sample.
_FACTOR_ENTRIES = 2**24


def draw_sample(K: Matrix, size: int, weights: Array, random: Random) -> Array | None:
    """The indices of `size` points; None if those would be nearly all, or K has no points."""
    if not has_points(K) or 5 * size > 4 * K.shape[-1]:
        return None
    draws = random.uniform(K.shape[-1:], K.backend.xp.float32)
    return K.backend.largest(priorities(K.backend, weights, draws), size)


def chances_of(diagonal: Array, importance: Array | None) -> Array:
    """Equal, but zero for padding, and lower for a point that counts little."""
    real = backend_of(diagonal).cast(diagonal > 0, diagonal.dtype)
    return real if importance is None else real * importance


def pivots_on_a_sample(
    K: Matrix,
    diagonal: Array,
    importance: Array | None,
    random: Random,
    *,
    rule: PivotRule,
    count: int,
) -> Array:
    indices, sampled = sample_pivots(
        K, diagonal, importance, random, rule, count, _FACTOR_ENTRIES // count
    )
    return complete(K, diagonal, indices, random, importance) if sampled else indices


def sample_pivots(
    K: Any,
    diagonal: Array,
    importance: Array | None,
    random: Random,
    rule: PivotRule,
    count: int,
    size: int,
) -> tuple[Array, bool]:
    """Also whether they are from fewer than all the points."""
    take = K.backend.take
    sample = draw_sample(K, max(size, 6 * count), chances_of(diagonal, importance), random)
    if sample is not None:
        K, diagonal = K.on(K.down.take(sample)), take(diagonal, sample)
        importance = None if importance is None else take(importance, sample)
    if importance is not None:
        K, diagonal = scaled(K, *[safe_sqrt(importance)] * 2), diagonal * importance
    indices = by_pivoting(K, diagonal, random, rule=rule, count=count)[0]
    return (indices, False) if sample is None else (take(sample, indices), True)

"""Pivots for a caller that holds no factor: on many points, those of a sample."""

from typing import Any, NamedTuple

from gpucur.backends import Array, Random, backend_of
from gpucur.fused import as_divisor, safe_sqrt, squared_norms
from gpucur.kernel_matrices.landmarks import has_points
from gpucur.linalg.sampling import priorities
from gpucur.matrices import Matrix
from gpucur.matrices.scaled import scaled
from gpucur.selection.cholesky import PivotRule, RPCholesky
from gpucur.selection.landmarks.partial_cholesky import by_pivoting

#: On more points than give the factor this many entries, the chosen rule sees a sample.
_FACTOR_ENTRIES = 2**24
#: Pivots that are only a start, or a repair, need fewer points.
_FEW_POINTS = 4096


class Pivoting(NamedTuple):
    """Up to `capacity` pivots among `size` points. JAX compiles it once, however often it runs."""

    rule: PivotRule
    capacity: int
    size: int

    @staticmethod
    def thorough(rule: PivotRule, count: int) -> "Pivoting":
        return Pivoting(rule, count, max(_FACTOR_ENTRIES // count, 6 * count))

    @staticmethod
    def quick(count: int) -> "Pivoting":
        return Pivoting(RPCholesky(), count, max(_FEW_POINTS, 3 * count))

    def pivots(
        self,
        K: Any,
        diagonal: Array,
        importance: Array | None,
        sample: Array | None,
        random: Random,
        count: int,
    ) -> tuple[Array, Array]:
        """`count` pivots from the `sample`, and the mean share of its points that they leave."""
        backend = K.backend
        if sample is not None:
            K, diagonal = K.on(K.down.take(sample)), backend.take(diagonal, sample)
            importance = None if importance is None else backend.take(importance, sample)
        indices, left = backend.run(_pivots, K, diagonal, importance, random, count, plan=self)
        indices = indices[..., :count]
        return indices if sample is None else backend.take(sample, indices), left


def _pivots(
    K: Matrix, diagonal: Array, importance: Array, random: Random, limit: Any, *, plan: Pivoting
) -> tuple[Array, Array]:
    if importance is not None:
        K, diagonal = scaled(K, *[safe_sqrt(importance)] * 2), diagonal * importance
    indices, factor = by_pivoting(K, diagonal, random, limit, rule=plan.rule, count=plan.capacity)
    xp, explained = K.backend.xp, squared_norms(factor.R, -2) / as_divisor(diagonal)
    return indices, xp.mean(xp.where(diagonal > 0, 1 - explained, 0.0), axis=-1)


def is_sampled(K: Matrix, size: int) -> bool:
    """False if `size` points would be nearly all, or K has no points."""
    return has_points(K) and 5 * size <= 4 * K.shape[-1]


def draw_sample(K: Matrix, size: int, weights: Array, random: Random) -> Array | None:
    """The indices of `size` points, or None for all."""
    if not is_sampled(K, size):
        return None
    draws = random.uniform(K.shape[-1:], K.backend.xp.float32)
    return K.backend.largest(priorities(K.backend, weights, draws), size)


def chances_of(diagonal: Array, importance: Array | None) -> Array:
    """Equal, but zero for padding, and lower for a point that counts little."""
    real = backend_of(diagonal).cast(diagonal > 0, diagonal.dtype)
    return real if importance is None else real * importance

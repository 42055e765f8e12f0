"""The number of landmarks that brings the trace error within a goal."""

from collections.abc import Callable

from gpucur.backends import Array
from gpucur.decompositions.tolerance import warn_below_rounding
from gpucur.kernel_matrices.landmarks import Factor, Landmarks
from gpucur.matrices import Matrix

Factorised = tuple[Landmarks, Factor]


def select_until(
    K: Matrix, factor_of: Callable[[int], Factorised], trace: Array, goal: Array, limit: int
) -> Factorised:
    """Double the rank until `goal` is met, then bisect to within a tenth."""
    xp = K.backend.xp
    failed, size = 0, min(16, limit)
    best = factor_of(size)
    while xp.any(best[1].error > goal):
        # Once landmarks only add rounding error, more of them are in vain.
        noise = 100 * K.backend.eps(K.dtype) * trace
        if size == limit or xp.all(best[1].error <= xp.maximum(goal, noise)):
            return best
        failed, size = size, min(2 * size, limit)
        best = factor_of(size)
    while size - failed > 1 + size // 10:
        middle = (failed + size) // 2
        trial = factor_of(middle)
        if xp.any(trial[1].error > goal):
            failed = middle
        else:
            size, best = middle, trial
    return best


def warn_if_unmet(K: Matrix, factor: Factor, goal: Array, tol: float) -> None:
    if K.backend.xp.any(factor.error > goal):
        warn_below_rounding(tol, K.dtype, "and was not met")

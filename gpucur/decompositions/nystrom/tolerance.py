"""The number of landmarks that brings the trace error within a goal."""

from collections.abc import Callable

from gpucur.backends import Array, Random
from gpucur.decompositions.nystrom import factors, partial_cholesky
from gpucur.decompositions.nystrom.factors import Factor, require_room
from gpucur.decompositions.tolerance import warn_below_rounding
from gpucur.fused import squared_norms
from gpucur.matrices import Matrix
from gpucur.selection.cholesky import PivotRule

_FIRST_CAPACITY = 256


def pivot_until(
    K: Matrix, diagonal: Array, random: Random, rule: PivotRule, goal: Array, limit: int
) -> Factor:
    """Pivot into buffers that double, then keep the shortest prefix that meets `goal`."""
    backend = K.backend
    xp = backend.xp
    state, capacity = partial_cholesky.begin(K, diagonal), 0
    while int(state.done) == capacity < limit and (
        not capacity or xp.any(xp.sum(state.residual, axis=-1) > goal)
    ):
        capacity = min(max(2 * capacity, _FIRST_CAPACITY), limit)
        require_room(K, capacity + int(state.done))
        state = backend.run(
            partial_cholesky.extend, K, state, random, goal, rule=rule, capacity=capacity
        )
    factor = backend.run(factors.finished, K, state)
    gains = xp.flip(squared_norms(factor.R, -1), axis=-1)
    later = xp.flip(xp.cumulative_sum(gains, axis=-1, include_initial=True)[..., :-1], axis=-1)
    errors = factor.error[..., None] + later
    too_few = (errors > goal[..., None]) & (later > 0)
    rank = 1 + int(xp.count_nonzero(xp.any(xp.reshape(too_few, (-1, capacity)), axis=0)))
    return Factor(
        factor.indices[..., :rank],
        xp.asarray(factor.R[..., :rank, :], copy=True),
        factor.mixer[..., :rank, :rank],
        errors[..., rank - 1],
        factor.lowest,
    )


def select_until(K: Matrix, factor_of: Callable[[int], Factor], goal: Array, limit: int) -> Factor:
    """Double the rank until `goal` is met, then bisect to within a tenth."""
    xp = K.backend.xp
    failed, size = 0, min(16, limit)
    best = factor_of(size)
    while xp.any(best.error > goal):
        # Once landmarks only add rounding error, more of them are in vain.
        noise = 100 * K.backend.eps(K.dtype) * xp.sum(squared_norms(best.R, -1), axis=-1)
        if size == limit or xp.all(best.error <= xp.maximum(goal, noise)):
            return best
        failed, size = size, min(2 * size, limit)
        best = factor_of(size)
    while size - failed > 1 + size // 10:
        middle = (failed + size) // 2
        trial = factor_of(middle)
        if xp.any(trial.error > goal):
            failed = middle
        else:
            size, best = middle, trial
    return best


def warn_if_unmet(K: Matrix, factor: Factor, goal: Array, tol: float) -> None:
    if K.backend.xp.any(factor.error > goal):
        warn_below_rounding(tol, K.dtype, "and was not met")

"""As many pivots as bring the trace error within a goal."""

from gpucur.backends import Array, Random
from gpucur.fused import squared_norms
from gpucur.kernel_matrices.landmarks import Factor
from gpucur.matrices import Matrix, require_memory
from gpucur.selection.cholesky import PivotRule
from gpucur.selection.landmarks import partial_cholesky

_FIRST_CAPACITY = 256


def require_room(K: Matrix, count: int) -> None:
    n = K.shape[-1]
    require_memory(K, count * (n + count), f"A factor of {n:,} x {count:,}")


def pivot_until(
    K: Matrix, diagonal: Array, random: Random, rule: PivotRule, goal: Array, limit: int
) -> tuple[Array, Factor]:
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
    indices, factor = backend.run(partial_cholesky.finish, K, state)
    gains = xp.flip(squared_norms(factor.R, -1), axis=-1)
    later = xp.flip(xp.cumulative_sum(gains, axis=-1, include_initial=True)[..., :-1], axis=-1)
    errors = factor.error[..., None] + later
    too_few = (errors > goal[..., None]) & (later > 0)
    rank = 1 + int(xp.count_nonzero(xp.any(xp.reshape(too_few, (-1, capacity)), axis=0)))
    assert factor.R is not None
    return indices[..., :rank], Factor(
        xp.asarray(factor.R[..., :rank, :], copy=True),
        factor.mixer[..., :rank, :rank],
        errors[..., rank - 1],
        factor.lowest,
    )

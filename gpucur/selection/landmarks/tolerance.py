"""As many pivots as bring the trace error within a goal."""

from gpucur.backends import Array, Random
from gpucur.kernel_matrices.landmarks import Factor
from gpucur.linalg.steering import Steering, count_kept
from gpucur.matrices import Matrix, require_memory
from gpucur.selection.cholesky import PivotRule
from gpucur.selection.landmarks import partial_cholesky

_FIRST_CAPACITY = 256


def require_room(K: Matrix, count: int) -> None:
    n = K.shape[-1]
    require_memory(K, count * (n + count), f"A factor of {n:,} x {count:,}")


def pivot_until(
    K: Matrix,
    diagonal: Array,
    random: Random,
    rule: PivotRule,
    goal: Array,
    limit: int,
    steering: Steering | None,
) -> tuple[Array, Factor]:
    """Pivot into buffers that double, until the round that meets `goal`. Later rows are zero."""
    backend = K.backend
    xp = backend.xp
    state = backend.run(partial_cholesky.begin, K, diagonal, steering)
    capacity = count_kept(steering)
    while True:
        larger = limit if backend.is_traced(goal) else max(2 * capacity, _FIRST_CAPACITY)
        larger = min(larger, limit)
        require_room(K, larger + capacity)
        capacity = larger
        state = backend.run(
            partial_cholesky.extend, K, state, random, goal, rule=rule, capacity=capacity
        )
        if capacity == limit or xp.all(xp.sum(state.residual, axis=-1) <= goal):
            break
        if int(state.done) < capacity:
            break
    return backend.run(partial_cholesky.finish, K, state)

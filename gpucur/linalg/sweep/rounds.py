"""The state of a sweep, and its rounds."""

import math
from typing import Any, NamedTuple

from gpucur.backends import Array, Backend, Random, backend_of, progress
from gpucur.fused import (
    abs2,
    adjoint,
    as_divisor,
    at_least,
    at_most,
    conj,
    fusible,
    householder_lq,
    squared_norms,
)
from gpucur.fused.pivoted import direct_sweep
from gpucur.linalg.sketches import fixed_probes
from gpucur.linalg.steering import Steering, flags_at
from gpucur.linalg.sweep.errors import ColumnReach, Reach, errors_after, total_left
from gpucur.linalg.sweep.pool import QUICK, Pool, Rule, orthonormal_prefix, pivots_among
from gpucur.matrices import DenseMatrix, Matrix, exact_norms, mostly_zero, require_memory
from gpucur.matrices.optional import is_one_array

#: A residual within this many eps of its column's length is rounding error, and no pivot.
_ROUNDING = 3
#: Rows of the sketch that follows residuals too small for a difference of squares to show.
_PROBES = 16
#: The least pool for greedy steps. A larger one gives lower ranks, but its work grows as a square.
_GREEDY_POOL = 256
#: Deeper than this, greedy pivots give large coefficients. Only a dear pass is worth that.
_GREEDY_FLOOR = 1e-5
_FIRST_CAPACITY = 128
_SMALL_ENTRIES = 2**18
#: Where the last picks have lowered the error by this factor, greedy steps would save very few.
_LAST_PICKS, _FAST_FALL = 32, 3


class State(NamedTuple):
    """A factorisation in progress. Its buffers are zero beyond the first `done` rows.

    The items of a batch advance together. One that has no residual left gets zero rows. All squares
    are relative to the squared norm of A.
    """

    #: A Python int, unless it is traced or has passed through a compiled program.
    done: Any
    #: One more than each pivot, so that zero means none; shape (..., capacity, 1).
    pivots: Array
    #: The pivots' own entries, one column a row; None if they cost little to read again.
    vectors: Array | None
    Q: Array
    R: Array
    #: The squared norm of each row of R; shape (..., capacity, 1).
    gains: Array
    #: Each column's squared residual, downdated. It is not above zero at the pivots.
    squares: Array
    #: The probes times the residual, over the norm of A. It is None if a native call has done all
    #: the work, and then the `squares` are exact.
    sketch: Array | None
    #: Whether there is no more to find above rounding error.
    exhausted: Array
    #: The kept columns take the first places. One that adds nothing to the others is no pivot.
    steering: Steering | None = None


def is_small(A: Matrix, rule: Rule) -> bool:
    """Whether A is best read whole, for one native call. Quick rounds take over soonest."""
    m, n = A.shape[-2:]
    most = A.backend.direct_work * (1 if rule == QUICK else 4)
    if m * n > _SMALL_ENTRIES or m * n * min(m, n) > most:
        return False
    return exact_norms(A) and not mostly_zero(A)


def begin(A: Matrix, count: int, rule: Rule, steering: Steering | None = None) -> State:
    """The factorisation with only the kept pivots; or with `count`, if a native call is quicker."""
    backend = A.backend
    if steering is not None:
        return backend.run(_with_kept, A, steering)
    if is_small(A, rule):
        lengths = A.T.row_norms()
        unit = unit_of(A)
        noise = _noise(A, (lengths / unit[..., 0]) ** 2)
        if factors := direct_sweep(A.to_dense(), count, unit, noise):
            pivots, *rest = factors
            done = backend.xp.max(backend.xp.sum(pivots > 0, axis=-2))
            return State(done, pivots, None, *rest, None, True)  # type: ignore[call-arg]
    return backend.run(_without_pivots, A)


def swept(
    A: Matrix, random: Random, steering: Steering | None = None, *, count: int, rule: Rule = QUICK
) -> State:
    """With `count` pivots, or as many as stand above rounding error."""
    return extend(A, begin(A, count, rule, steering), random, capacity=count, rule=rule)


def nested_basis(vectors: Array) -> tuple[Array, Array]:
    """Orthonormal rows for the `vectors` in their order; and flags for those that have one.

    A vector gets a zero row if a sweep among them all finds it to be rounding error.
    """
    backend = backend_of(vectors)
    count = vectors.shape[-2]
    xp = backend.xp
    pivots = swept(DenseMatrix(vectors.mT), backend.random(0), count=count).pivots[..., 0]
    counted = flags_at(pivots, count + 1)[..., 1:]
    order = xp.argsort(backend.cast(~counted, xp.float32), axis=-1, stable=True)
    Q = householder_lq(backend.take_rows(vectors, order))[1]
    return xp.where(
        counted[..., None], backend.take_rows(Q, xp.argsort(order, axis=-1)), 0.0
    ), counted


def extend_until(
    A: Matrix, state: State, random: Random, reach: Reach | ColumnReach, limit: int, rule: Rule
) -> State:
    """`extend`, into buffers that double up to `limit`."""
    backend = A.backend
    capacity = max(state.Q.shape[-2], reach.least, _FIRST_CAPACITY * (2 if backend.on_gpu else 1))
    while state.sketch is not None:
        capacity = min(capacity, limit)
        require_room(A, capacity)
        state = backend.run(extend, A, state, random, reach, capacity=capacity, rule=rule)
        if capacity == limit or int(state.done) < capacity:
            break
        capacity *= 2
    return state


def extend(
    A: Matrix,
    state: State,
    random: Random,
    reach: Reach | ColumnReach | None = None,
    *,
    capacity: int,
    rule: Rule,
) -> State:
    """Add pivots until there are `capacity`, or enough for `reach`, or only rounding is left."""
    if state.sketch is None:
        return state
    backend = A.backend
    xp = backend.xp
    unit = unit_of(A)
    probes = _probes(A)
    start = (A.T.row_norms() / unit[..., 0]) ** 2
    noise = _noise(A, start)

    def ahead(state: State) -> tuple[State, Array, Array]:
        """With its residuals, and how many more picks it needs."""
        free = residual_squares(A, state, start)
        room = (1 - state.exhausted) * (capacity - state.done)
        if reach is None or (isinstance(room, int) and room in (0, capacity)):
            return state, free, room
        wanted = reach.wanted(state.gains[..., 0], free)
        return state, free, backend.known(_more(wanted, state.done, room))

    def falls_fast(state: State, free: Array, done: int) -> Array:
        curve = errors_after(state.gains[..., 0], total_left(free))
        before, now = curve[..., max(done - 1 - _LAST_PICKS, 0)], curve[..., done - 1]
        return done > 0 and xp.all(before > _FAST_FALL * now)

    def one_round(outlook: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, free, more = outlook
        done = backend.known(state.done)
        own_rule = backend.shortcut(
            lambda: rule.greedy and falls_fast(state, free, done), lambda: QUICK, lambda: rule
        )
        if own_rule.greedy and is_one_array(A):
            own_rule = own_rule._replace(floor=_GREEDY_FLOOR)
        steps, size = _sizes(A, done, own_rule.greedy)
        if state.steering is not None:
            free = xp.where(state.steering.barred, -math.inf, free)
        pool = Pool.drawn(free, noise, size, random.branch(state.done))
        steps = min(steps, more if isinstance(more, int) else capacity)
        block = _next_block(A, state, done, pool, steps, own_rule, unit)
        state = _append(A, state, done, block, probes, unit)
        if bar is not None and isinstance(done, int):
            bar.update(int(state.done) - done)
        return ahead(state)

    with progress.claimed(capacity, "pivots") as bar:
        first = ahead(_enlarged(backend, state, capacity))
        state = backend.while_loop(lambda outlook: outlook[2] > 0, one_round, first)[0]
        if bar is not None:  # It may have needed less than the capacity.
            bar.total = bar.n
    return state


def residual_squares(A: Matrix, state: State, start: Array) -> Array:
    """The downdated `squares`, or the sketch's where those have lost the digits of `start`."""
    if state.sketch is None:
        return state.squares
    share = 100 * A.backend.eps(A.dtype) if exact_norms(A) else None
    return _visible(state.squares, squared_norms(state.sketch, -2), start, share)


@fusible
def _visible(squares: Array, sketched: Array, start: Array, share: float | None) -> Array:
    lost = (squares <= (math.inf if share is None else share * start)) & (squares > -math.inf)
    return backend_of(squares).xp.where(lost, sketched, squares)


@fusible
def _more(wanted: Array, done: Any, room: Any) -> Array:
    return at_most(wanted - done, room)


def unit_of(A: Matrix) -> Array:
    """The norm of A, as a divisor of matrices."""
    return as_divisor(A.norm())[..., None, None]


def require_room(A: Matrix, count: int) -> None:
    require_memory(A, workspace(A.shape[-2], A.shape[-1], count), f"A sweep to rank {count}")


def workspace(m: int, n: int, count: int) -> int:
    """About how many numbers a sweep and its result hold at their peak."""
    return 2 * count * (m + n + count) + 3 * min(_GREEDY_POOL, 80 + count, n) * m


def _without_pivots(A: Matrix) -> State:
    backend, (*batch, m, n) = A.backend, A.shape
    # Before the norms, so that a streamed matrix measures itself in the same pass.
    sketch = A.premultiply(_probes(A))
    lengths = A.T.row_norms()
    unit = unit_of(A)
    index = backend.default_dtype("indexing")
    real = backend.real_dtype(A.dtype)
    return State(
        done=0,
        pivots=backend.zeros((*batch, 0, 1), index),
        vectors=None if is_one_array(A) else backend.zeros((*batch, 0, m), A.dtype),
        Q=backend.zeros((*batch, 0, m), A.dtype),
        R=backend.zeros((*batch, 0, n), A.dtype),
        gains=backend.zeros((*batch, 0, 1), real),
        squares=(lengths / unit[..., 0]) ** 2,
        sketch=sketch / unit,
        exhausted=False,
    )


def _with_kept(A: Matrix, steering: Steering) -> State:
    state = _without_pivots(A)._replace(steering=steering)
    if steering.kept is None:
        return state
    vectors = A.T.rows(steering.kept)
    Q, counted = nested_basis(vectors)
    block = _Block(steering.n_kept, steering.kept, counted, vectors, Q)
    room = _enlarged(A.backend, state, steering.n_kept)
    return _append(A, room, 0, block, _probes(A), unit_of(A))._replace(exhausted=state.exhausted)


class _Block(NamedTuple):
    """A round's pivots. The first `count` stand, and in a batch, only those `accepted`."""

    count: Any
    pivots: Array
    accepted: Array
    vectors: Array | None
    #: Orthonormal to each other and to all earlier ones; zero where not accepted.
    Q: Array


def _next_block(
    A: Matrix, state: State, done: Any, pool: Pool, steps: int, rule: Rule, unit: Array
) -> _Block:
    backend = A.backend
    Q, R = backend.filled(state.Q, done), backend.filled(state.R, done)
    vectors = A.T.rows(pool.indices)
    X = vectors / unit
    is_first = isinstance(done, int) and not done
    if not is_first:
        X -= (Q.mT @ (backend.take_columns(R, pool.indices) / unit).mT).mT
    places, V = pivots_among(X, pool, steps, rule)
    if not is_first:
        V -= (V @ adjoint(Q)) @ Q
    V, count, accepted = orthonormal_prefix(V, state.Q.shape[-2] - done)
    places = places[..., : accepted.shape[-1]]
    kept = None if state.vectors is None else backend.take_rows(vectors, places)
    return _Block(count, backend.take(pool.indices, places), accepted, kept, V)


def _append(A: Matrix, state: State, done: Any, block: _Block, probes: Array, unit: Array) -> State:
    """`state` after one pass over A with the new rows of Q."""
    backend = A.backend
    R = A.premultiply(conj(block.Q))
    relative, gains, squares = _explained(R, unit, state.squares)
    pivots, marks = _marked(block.accepted, block.pivots)

    def written(buffer: Array, rows: Array) -> Array:
        return None if buffer is None else backend.set_block(buffer, done, 0, rows)

    return State(
        done=state.done + block.count,
        pivots=written(state.pivots, marks[..., None]),
        vectors=written(state.vectors, block.vectors),
        Q=written(state.Q, block.Q),
        R=written(state.R, R),
        gains=written(state.gains, gains),
        squares=backend.put(squares, pivots, -math.inf),
        sketch=state.sketch - (probes @ block.Q.mT) @ relative,
        exhausted=block.count == 0,
        steering=state.steering,
    )


@fusible
def _explained(R: Array, unit: Array, squares: Array) -> tuple[Array, ...]:
    """New rows of R over the `unit`, their squared norms, and what they leave of the `squares`."""
    xp = backend_of(R).xp
    relative = R / unit
    explained = abs2(relative)
    return relative, xp.sum(explained, axis=-1, keepdims=True), squares - xp.sum(explained, axis=-2)


@fusible
def _marked(accepted: Array, pivots: Array) -> tuple[Array, Array]:
    """In the place of a step that was not accepted stands the first, which at worst is rounding."""
    xp = backend_of(pivots).xp
    return xp.where(accepted, pivots, pivots[..., :1]), xp.where(accepted, pivots + 1, 0)


def _enlarged(backend: Backend, state: State, capacity: int) -> State:
    def enlarge(buffer: Array) -> Array:
        if buffer is None or buffer.shape[-2] == capacity:
            return buffer
        *batch, used, width = buffer.shape
        empty = backend.zeros((*batch, capacity, width), buffer.dtype)
        return backend.set_block(empty, 0, 0, buffer) if used else empty

    names = ("pivots", "vectors", "Q", "R", "gains")
    return state._replace(**{name: enlarge(getattr(state, name)) for name in names})


def _sizes(A: Matrix, done: Any, greedy: bool) -> tuple[int, int]:
    """A round's steps and its pool. They do not depend on the rank, so that the picks nest."""
    shorter = min(A.shape[-2:])
    if A.backend.on_gpu:
        steps = 128
    elif not isinstance(done, int):
        steps = 32 if shorter < 2000 else 64
    else:  # Long rounds waste picks and work, but where passes are dear, that matters less.
        steps = min(max(64 if greedy else 32, done), 512)
        steps = min(steps, 96 if done < 512 else 160) if is_one_array(A) else steps
    size = max(_GREEDY_POOL, steps + 128) if greedy else steps + min(steps, 64) + 16
    return min(steps, shorter), size


def _noise(A: Matrix, squares: Array) -> Array:
    """Each column's squared rounding error; but a tiny column gets an average one's.

    So it is never a pivot that large columns would have to lean on.
    """
    return (_ROUNDING * A.backend.eps(A.dtype)) ** 2 * at_least(squares, 1 / A.shape[-1])


def _probes(A: Matrix) -> Array:
    return fixed_probes(A.backend, _PROBES, A.shape[-2], A.dtype) / math.sqrt(_PROBES)

"""A round of the partial Cholesky factorisation: what it sees, what it accepts, and its rows."""

import math
from typing import Any, NamedTuple

from gpucur.backends import Array, backend_of
from gpucur.fused import as_divisor, at_least, at_most, conj, fusible, squared_norms, take_each
from gpucur.fused.elimination import eliminate
from gpucur.fused.triangular import carried, set_mixed, times_window
from gpucur.linalg.gram import principal_block
from gpucur.linalg.steering import Steering
from gpucur.matrices import Matrix
from gpucur.matrices.finite import entry_noise
from gpucur.matrices.protocol import workers
from gpucur.selection.cholesky import PivotRule

#: A residual below this many eps of its own diagonal entry is rounding error, and no pivot.
_ROUNDING = 8
#: Rounding perturbs k pivots' block by about `eps * sqrt(k)` in norm. Each pivot is raised by this
#: multiple of that, or the error in a small pivot would spoil the residuals that are still large.
_SHIFT = 4
#: A trace error within this many shifts of the trace is near rounding level.
_SETTLED = 100


class Partial(NamedTuple):
    """A factorisation in progress. Its buffers are zero beyond the first `done` rows.

    The items of a batch advance together. One that has no residual left gets zero rows.
    """

    done: Array
    rounds: Array
    #: One more than each pivot, so that zero means none; shape (..., capacity, 1).
    pivots: Array
    #: Stored by rows, so that a block of new pivots is contiguous.
    R: Array
    #: `R = mixer @ K[pivots, :]`, which extends the factor to new points.
    mixer: Array
    #: The diagonal of `K - R^H R`.
    residual: Array
    #: K's diagonal, but infinite at the pivots.
    diagonal: Array
    trace: Array
    steering: Steering | None = None


class Outlook(NamedTuple):
    """What the next round has to choose from."""

    #: The first row for its pivots; the capacity, if there is to be no round.
    row: Array
    #: The noise in each residual, and what residuals are multiplied by before they are compared.
    floor: Array
    weights: Array
    #: Those products, but zero within the noise.
    usable: Array


class _Block(NamedTuple):
    """A round's pivots, of which the first `count` stand."""

    count: Any
    chosen: Array
    accepted: Array
    #: Their columns of R, as rows; and the inverse of their residual block's Cholesky factor.
    overlap: Array
    inverse: Array


def next_block(
    K: Matrix,
    state: Partial,
    outlook: Outlook,
    rule: PivotRule,
    most: int,
    candidates: Array,
    numbers: Array,
) -> _Block:
    """Of up to `most` of the candidates that the rule has proposed."""
    backend = K.backend
    done = outlook.row
    barred = None if state.steering is None else state.steering.barred
    known = backend.take_columns(backend.filled(state.R, done), candidates)
    vectors = *outlook[1:], state.diagonal, barred
    roots, floor, start, shift, unfit = _of_candidates(
        candidates, *vectors, state.done, most, entry_noise(K)
    )
    block = _weighted(K.submatrix(candidates), conj(known) @ known.mT, roots)
    kept, thresholds = rule.screen(block, numbers, floor, most, None if barred is None else unfit)
    if kept is not None:
        own = candidates, roots, floor, start, shift, unfit
        candidates, roots, floor, start, shift, unfit = take_each(kept, *own)
        block = principal_block(block, kept)
    thresholds = _above(thresholds, floor, unfit)
    places, inverse = eliminate(block, start, shift, thresholds, rule.in_order, most)
    room = state.R.shape[-2] - done
    steps = backend.arange(most)
    count, accepted, places, inverse = _accepted(places, inverse, roots, steps, most, room)
    # Rows that are not accepted cost a GPU less than waiting to know their number.
    size = backend.shortcut(
        lambda: True, lambda: int(count), lambda: min(most, room) if isinstance(room, int) else most
    )
    places = places[..., :size]
    accepted = accepted[..., :size]
    overlap = backend.take_rows(known, places if kept is None else backend.take(kept, places))
    chosen = backend.take(candidates, places)
    return _Block(count, chosen, accepted, conj(overlap), inverse[..., :size, :size])


@fusible
def _of_candidates(
    candidates: Array,
    floor: Array,
    weights: Array,
    usable: Array,
    diagonal: Array,
    barred: Array | None,
    done: Array,
    most: int,
    noise: float,
) -> tuple[Array, ...]:
    """The roots of their weights; their weighted floors, residuals and shifts; and any bars."""
    backend = backend_of(candidates)
    floor, weights, usable, diagonal = take_each(candidates, floor, weights, usable, diagonal)
    weights = backend.xp.abs(weights)
    shift = _shift(noise, done + most, floor.dtype) * diagonal * weights
    unfit = candidates < 0 if barred is None else backend.take(barred, candidates)
    return backend.xp.sqrt(weights), floor * weights, usable, shift, unfit


@fusible
def _weighted(block: Array, explained: Array, roots: Array) -> Array:
    block = block - explained
    block *= roots[..., None]
    block *= roots[..., None, :]
    return block


@fusible
def _above(thresholds: Array, floor: Array, unfit: Array) -> Array:
    xp = backend_of(floor).xp
    return xp.where(unfit, math.inf, xp.maximum(thresholds, floor))


@fusible
def _accepted(
    places: Array, inverse: Array, roots: Array, steps: Array, most: int, room: Any
) -> tuple[Array, ...]:
    """How many steps stand; their flags and places; and `inverse` for the unweighted block."""
    backend = backend_of(places)
    xp = backend.xp
    counts = xp.sum(backend.cast(places >= 0, steps.dtype), axis=-1, dtype=steps.dtype)
    # A finished item accepts nothing, and must not hold the others back.
    counts = xp.where(counts > 0, counts, most)
    count = at_most(xp.min(counts) if counts.ndim else counts, room)
    accepted = (places >= 0) & (steps < count)
    places = at_least(xp.where(accepted, places, places[..., :1]), 0)
    inverse = xp.where(
        accepted[..., None], inverse * backend.take(roots, places)[..., None, :], 0.0
    )
    return count, accepted, places, inverse


def _shift(noise: float, count: Array, dtype: Any) -> Array:
    """The share of its diagonal entry by which a pivot is raised."""
    backend = backend_of(count)
    return _SHIFT * noise * backend.xp.sqrt(backend.cast(count, dtype))


@fusible
def outlook_of(
    residual: Array,
    diagonal: Array,
    trace: Array,
    done: Array,
    barred: Array | None,
    goal: Array,
    capacity: int,
    noise: float,
) -> Outlook:
    """Once the trace error is near rounding level, each point counts by its own size.

    Otherwise what the shifts leave of the large points would take all the pivots.
    """
    xp = backend_of(residual).xp
    floor = noise_floor(residual, diagonal, _ROUNDING * noise)
    total = xp.sum(residual, axis=-1, keepdims=True)
    settled = total < _SETTLED * _shift(noise, done + 1, residual.dtype) * trace
    weights = xp.where(settled & (diagonal < math.inf), 1 / as_divisor(diagonal), 1.0)
    left = (residual > floor) & (total > goal[..., None])
    goes_on = xp.any(left if barred is None else left & ~barred)
    usable = xp.where(residual > floor, residual * weights, 0.0)
    return Outlook(xp.where(goes_on, done, capacity), floor, weights, usable)


def noise_floor(residual: Array, diagonal: Array, rounding: float) -> Array:
    """The noise in each residual: `rounding`, or as much as any has gone below zero.

    That counts both as a share of its diagonal entry and in itself. An entry that is all rounding
    error goes far below zero for its own size, which says nothing of the large ones.
    """
    xp = backend_of(residual).xp
    share = -xp.min(residual / as_divisor(diagonal), axis=-1, keepdims=True)
    seen = xp.minimum(
        at_least(share, rounding) * diagonal, -xp.min(residual, axis=-1, keepdims=True)
    )
    return xp.maximum(seen, rounding * diagonal)


def append_rows(K: Matrix, state: Partial, done: Any, block: _Block) -> Partial:
    """`state` with the rows `inverse @ (K[chosen, :] - overlap @ R)`, made a piece at a time."""
    backend = K.backend
    team = workers(K)
    *batch, _, n = state.R.shape
    chosen = block.chosen
    inverse = block.inverse
    against = -block.overlap
    count = chosen.shape[-1]

    def piece(start: Any, length: int, buffers: tuple[Array, Array]) -> tuple[Array, Array]:
        R = carried(buffers[0])
        left = buffers[1]
        earlier = backend.slice(backend.filled(R, done), start, length, -1)
        residual = times_window(against, earlier)
        residual += K.rows_part(chosen, start, length)
        R, new = set_mixed(R, done, start, inverse, residual, True)
        own = backend.slice(state.residual, start, length, -1) - squared_norms(new, -2)
        return carried(R), backend.set_block(left, 0, start, own[..., None, :])

    size = 2 * team.block_length((*batch, 1, count), least=256)
    left = backend.xp.empty_like(state.residual[..., None, :])
    R, left = team.fill_blocks(piece, n, size, (carried(state.R), left))
    known = backend.filled(backend.filled(state.mixer, done).mT, done + count).mT
    places = backend.arange(known.shape[-1])
    mixer = inverse @ _with_units(against @ known, places[:count, None], places, done)
    pivots, total, rounds = _counted(chosen, block.accepted, state.done, block.count, state.rounds)
    return state._replace(
        done=total,
        rounds=rounds,
        pivots=backend.set_block(state.pivots, done, 0, pivots[..., None]),
        R=carried(R),
        mixer=backend.set_block(state.mixer, done, 0, mixer),
        residual=left[..., 0, :],
        diagonal=backend.put(state.diagonal, chosen, math.inf),
    )


@fusible
def _with_units(X: Array, rows: Array, columns: Array, offset: Any) -> Array:
    return X + backend_of(X).cast(rows + offset == columns, X.dtype)


@fusible
def _counted(
    chosen: Array, accepted: Array, done: Array, count: Array, rounds: Array
) -> tuple[Array, ...]:
    return backend_of(chosen).xp.where(accepted, chosen + 1, 0), done + count, rounds + 1

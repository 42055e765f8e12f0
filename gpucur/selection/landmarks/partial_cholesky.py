"""The blocked partial Cholesky factorisation `K ~ R^H R`, under any pivot rule."""

import contextlib
import math
from typing import Any, NamedTuple

from gpucur.backends import Array, Random, backend_of, progress
from gpucur.fused import as_divisor, at_least, at_most, conj, squared_norms
from gpucur.fused.elimination import eliminate
from gpucur.fused.triangular import set_mixed, times_window
from gpucur.kernel_matrices.landmarks import Factor
from gpucur.linalg.definiteness import whitening
from gpucur.linalg.gram import principal_block
from gpucur.linalg.sampling import distinct_pivots
from gpucur.linalg.steering import Steering
from gpucur.matrices import Matrix, mixed_rows
from gpucur.matrices.finite import entry_noise
from gpucur.matrices.protocol import workers
from gpucur.selection.cholesky import PivotRule

#: A residual below this many eps of its own diagonal entry is rounding error, and no pivot.
_ROUNDING = 8
#: Rounding perturbs k pivots' block by about `eps * sqrt(k)` in norm. Each pivot is raised by this
#: multiple of that, or the error in a small pivot would spoil the residuals that are still large.
_SHIFT = 4
_OWN_THREADS_FROM = 2**18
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


def by_pivoting(
    K: Matrix,
    diagonal: Array,
    random: Random,
    steering: Steering | None = None,
    *,
    rule: PivotRule,
    count: int,
) -> tuple[Array, Factor]:
    """`count` pivots, and their factor."""
    goal = K.backend.zeros(diagonal.shape[:-1], diagonal.dtype)
    state = begin(K, diagonal, steering)
    return finish(K, extend(K, state, random, goal, rule=rule, capacity=count))


def finish(K: Matrix, state: Partial) -> tuple[Array, Factor]:
    xp, residual = K.backend.xp, state.residual
    factor = Factor(state.R, state.mixer, xp.sum(residual, axis=-1), xp.min(residual, axis=-1))
    pivots = state.pivots[..., 0] - 1
    if state.steering is None:
        return distinct_pivots(K.backend, pivots), factor
    return state.steering.mended(pivots), factor


def begin(K: Matrix, diagonal: Array, steering: Steering | None = None) -> Partial:
    """The factorisation with no pivots but the kept ones, and no room for more."""
    backend = K.backend
    *batch, n = diagonal.shape
    index = backend.default_dtype("indexing")
    state = Partial(
        backend.zeros((), index),
        backend.zeros((), index),
        backend.zeros((*batch, 0, 1), index),
        backend.zeros((*batch, 0, n), K.dtype),
        backend.zeros((*batch, 0, 0), K.dtype),
        diagonal,
        diagonal * 1,
        backend.xp.sum(diagonal, axis=-1, keepdims=True),
        steering,
    )
    if steering is None or steering.kept is None:
        return state
    mixer, lowest = whitening(K, K.submatrix(steering.kept), diagonal, jitter=1)
    R = mixed_rows(K, steering.kept, mixer, True)
    return state._replace(
        done=state.done + steering.n_kept,
        pivots=steering.kept[..., None] + 1,
        R=R,
        mixer=mixer,
        # If the block has no root, that shows as a negative residual.
        residual=diagonal - squared_norms(R, -2) + lowest[..., None],
        diagonal=backend.put(state.diagonal, steering.kept, math.inf),
    )


def extend(
    K: Matrix, state: Partial, random: Random, goal: Array, *, rule: PivotRule, capacity: int
) -> Partial:
    """Add pivots until there are `capacity`, or the residual trace is within `goal` or noise."""
    backend = K.backend
    xp = backend.xp
    *batch, _, n = K.shape
    proposed, most = rule.sizes(n, capacity)
    proposed, most = min(proposed, n), min(most, capacity, n)
    barred = None if state.steering is None else state.steering.barred

    def enlarge(buffer: Array, width: int) -> Array:
        empty = workers(K).buffer((*batch, capacity, width), buffer.dtype)
        return backend.set_block(empty, 0, 0, buffer) if buffer.shape[-2] else empty

    def unfinished(state: Partial) -> Array:
        left = state.residual > _floor(K, state)
        left = xp.any(left if barred is None else left & ~barred, axis=-1)
        return (state.done < capacity) & xp.any(left & (xp.sum(state.residual, axis=-1) > goal))

    def one_round(state: Partial) -> Partial:
        done, floor, weights = backend.known(state.done), _floor(K, state), _weights(K, state)
        usable = xp.where(state.residual > floor, state.residual * weights, 0.0)
        chances = usable if barred is None else chances_to_propose(usable, barred, rule)
        candidates, numbers = rule.propose(backend, chances, proposed, random.branch(state.rounds))
        known = backend.take_columns(backend.filled(state.R, done), candidates)
        roots = xp.sqrt(xp.abs(backend.take(weights, candidates)))
        block = (
            (K.submatrix(candidates) - conj(known) @ known.mT)
            * roots[..., None]
            * roots[..., None, :]
        )
        floor, start = backend.take(floor, candidates) * roots**2, backend.take(usable, candidates)
        unfit = None if barred is None else backend.take(barred, candidates)
        kept, thresholds = rule.screen(block, numbers, floor, most, unfit)
        floor = floor if unfit is None else xp.where(unfit, math.inf, floor)
        if kept is not None:
            candidates, roots, floor, start = (
                backend.take(x, kept) for x in (candidates, roots, floor, start)
            )
            known, block = backend.take_rows(known, kept), principal_block(block, kept)
        shift = _shift(K, state.done + most) * backend.take(state.diagonal, candidates) * roots**2
        places, inverse = eliminate(
            block, start, shift, xp.maximum(thresholds, floor), rule.in_order, most
        )
        accepted, places = places >= 0, at_least(places, 0)
        # A finished item accepts nothing, and must not hold the others back.
        counts = xp.sum(backend.cast(accepted, state.done.dtype), axis=-1, dtype=state.done.dtype)
        count = backend.known(
            xp.minimum(xp.min(xp.where(counts > 0, counts, most)), capacity - state.done)
        )
        accepted = accepted & (backend.arange(most) < count)
        inverse = xp.where(
            accepted[..., None], inverse * backend.take(roots, places)[..., None, :], 0.0
        )
        places, accepted = (backend.filled(x[..., None], count)[..., 0] for x in (places, accepted))
        inverse = backend.filled(backend.filled(inverse, count).mT, count).mT
        chosen = backend.take(candidates, xp.where(accepted, places, places[..., :1]))
        overlap = conj(backend.take_rows(known, places))
        if bar is not None and isinstance(count, int):
            bar.update(count)
        return _append_rows(K, state, done, chosen, accepted, overlap, inverse)._replace(
            done=state.done + count, rounds=state.rounds + 1
        )

    state = state._replace(
        pivots=enlarge(state.pivots, 1),
        R=enlarge(state.R, n),
        mixer=enlarge(state.mixer, capacity),
    )
    large = n * capacity >= _OWN_THREADS_FROM
    threads = workers(K).in_place_of_blas() if large else contextlib.nullcontext()
    with threads, progress.claimed(capacity, "pivots") as bar:
        return backend.while_loop(unfinished, one_round, state)


def chances_to_propose(usable: Array, barred: Array, rule: PivotRule) -> Array:
    """The `barred` get at most half of the chances, and none if the rule has no use for them."""
    xp = backend_of(usable).xp
    free = xp.where(barred, 0.0, usable)
    if not rule.weighs_others:
        return free
    others = usable - free
    share = xp.sum(free, axis=-1, keepdims=True) / as_divisor(
        xp.sum(others, axis=-1, keepdims=True)
    )
    return free + others * at_most(share, 1.0)


def _shift(K: Matrix, count: Array) -> Array:
    """The share of its diagonal entry by which a pivot is raised."""
    backend = K.backend
    return (
        _SHIFT * entry_noise(K) * backend.xp.sqrt(backend.cast(count, backend.real_dtype(K.dtype)))
    )


def _floor(K: Matrix, state: Partial) -> Array:
    return noise_floor(state.residual, state.diagonal, _ROUNDING * entry_noise(K))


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


def _weights(K: Matrix, state: Partial) -> Array:
    """What residuals are multiplied by before they are compared.

    Once the trace error is near rounding level, each point counts by its own size. Otherwise what
    the shifts leave of the large points would take all the pivots.
    """
    xp = K.backend.xp
    total = xp.sum(state.residual, axis=-1, keepdims=True)
    settled = total < _SETTLED * _shift(K, state.done + 1) * state.trace
    return xp.where(settled & (state.diagonal < math.inf), 1 / as_divisor(state.diagonal), 1.0)


def _append_rows(
    K: Matrix,
    state: Partial,
    done: Any,
    chosen: Array,
    accepted: Array,
    overlap: Array,
    inverse: Array,
) -> Partial:
    """`state` with the rows `inverse @ (K[chosen, :] - overlap @ R)`, made a piece at a time."""
    backend, team = K.backend, workers(K)
    xp = backend.xp
    *batch, _, n = state.R.shape
    count, against = chosen.shape[-1], -overlap

    def piece(start: Any, length: int, buffers: tuple[Array, Array]) -> tuple[Array, Array]:
        R, explained = buffers
        earlier = backend.slice(backend.filled(R, done), start, length, -1)
        residual = times_window(against, earlier)
        residual += K.rows_part(chosen, start, length)
        R, new = set_mixed(R, done, start, inverse, residual, True)
        squares = squared_norms(new, -2)[..., None, :]
        return R, backend.set_block(explained, 0, start, squares)

    size = 2 * team.block_length((*batch, 1, count), least=256)
    explained = backend.zeros((*batch, 1, n), state.residual.dtype)
    R, explained = team.fill_blocks(piece, n, size, (state.R, explained))
    known = backend.filled(backend.filled(state.mixer, done).mT, done + count).mT
    own = backend.arange(count)[:, None] + done == backend.arange(known.shape[-1])
    mixer = inverse @ (backend.cast(own, K.dtype) + against @ known)
    return state._replace(
        pivots=backend.set_block(
            state.pivots, done, 0, xp.where(accepted, chosen + 1, 0)[..., None]
        ),
        R=R,
        mixer=backend.set_block(state.mixer, done, 0, mixer),
        residual=state.residual - explained[..., 0, :],
        diagonal=backend.put(state.diagonal, chosen, math.inf),
    )

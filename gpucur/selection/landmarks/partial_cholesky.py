"""The blocked partial Cholesky factorisation `K ~ R^H R`, under any pivot rule."""

import contextlib
import math

from gpucur.backends import Array, Random, backend_of, progress
from gpucur.fused import as_divisor, at_most, squared_norms
from gpucur.fused.triangular import carried
from gpucur.kernel_matrices.landmarks import Factor
from gpucur.linalg.definiteness import whitening
from gpucur.linalg.sampling import distinct_pivots
from gpucur.linalg.steering import Steering
from gpucur.matrices import Matrix, mixed_rows
from gpucur.matrices.finite import entry_noise
from gpucur.matrices.protocol import workers
from gpucur.selection.cholesky import PivotRule
from gpucur.selection.landmarks.pivot_round import (
    Outlook,
    Partial,
    append_rows,
    next_block,
    outlook_of,
)

_OWN_THREADS_FROM = 2**18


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
    xp = K.backend.xp
    residual = state.residual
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
    *batch, _, n = K.shape
    proposed, most = rule.sizes(n, capacity, backend.on_gpu)
    proposed, most = min(proposed, n), min(most, capacity, n)
    barred = None if state.steering is None else state.steering.barred

    def enlarge(buffer: Array, width: int) -> Array:
        empty = workers(K).buffer((*batch, capacity, width), buffer.dtype)
        return backend.set_block(empty, 0, 0, buffer) if buffer.shape[-2] else empty

    def ahead(state: Partial) -> tuple[Partial, Outlook]:
        arrays = state.residual, state.diagonal, state.trace, state.done
        outlook = outlook_of(*arrays, barred, goal, capacity, entry_noise(K))
        return _turned(state), outlook._replace(row=backend.known(outlook.row))

    def one_round(pair: tuple[Partial, Outlook]) -> tuple[Partial, Outlook]:
        state = _turned(pair[0])
        outlook = pair[1]
        chances = outlook.usable
        chances = chances if barred is None else chances_to_propose(chances, barred, rule)
        proposal = rule.propose(backend, chances, proposed, random.branch(state.rounds))
        block = next_block(K, state, outlook, rule, most, *proposal)
        state = append_rows(K, state, outlook.row, block)
        if bar is not None and isinstance(outlook.row, int):
            bar.update(int(state.done) - outlook.row)
        return ahead(state)

    state = state._replace(
        pivots=enlarge(state.pivots, 1),
        R=enlarge(state.R, n),
        mixer=enlarge(state.mixer, capacity),
    )
    large = n * capacity >= _OWN_THREADS_FROM
    threads = workers(K).in_place_of_blas() if large else contextlib.nullcontext()
    with threads, progress.claimed(capacity, "pivots") as bar:
        last = backend.while_loop(lambda pair: pair[1].row < capacity, one_round, ahead(state))
    return _turned(last[0])


def _turned(state: Partial) -> Partial:
    return state._replace(R=carried(state.R))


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

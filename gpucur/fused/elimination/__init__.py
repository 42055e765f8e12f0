"""The sequential loop of a round of pivoted Cholesky, on the candidates' own block."""

import functools
import math
from typing import Any

from gpucur.backends import Array, backend_of
from gpucur.fused.dispatch import fused
from gpucur.fused.entrywise import abs2, conj


@fused
def eliminate(
    block: Array, residual: Array, shift: Array, thresholds: Array, in_order: bool, steps: int
) -> tuple[Array, Array]:
    """Accept up to `steps` candidates whose residual stays above their threshold.

    They are taken `in_order`, or the largest first. Returns their places, with -1 for a step that
    accepted none, and the inverse of their Cholesky factor, with each pivot raised by its `shift`.
    """
    backend, size = backend_of(block), residual.shape[-1]
    xp = backend.xp

    def one_by_one() -> tuple[Array, Array]:
        return _by_steps(block, residual, shift, thresholds, in_order, steps)

    @functools.cache
    def factors() -> tuple[Array, Array]:
        raised = backend.cast(residual + shift, block.dtype)[..., None]
        return backend.cholesky_and_inverse(xp.where(backend.eye(size, xp.bool), raised, block))

    if not in_order or steps != size:
        return one_by_one()
    # Screened candidates are usually all accepted, and then this is Cholesky's factorisation.
    return backend.shortcut(
        lambda: xp.all(abs2(backend.diagonal(factors()[0])) - shift > thresholds),
        lambda: (xp.broadcast_to(backend.arange(size), residual.shape), factors()[1]),
        one_by_one,
    )


def _by_steps(
    block: Array, residual: Array, shift: Array, thresholds: Array, in_order: bool, steps: int
) -> tuple[Array, Array]:
    backend = backend_of(block)
    xp = backend.xp
    *batch, size = residual.shape
    # The identity rides along to the right of the block, and turns into the inverse.
    units = xp.broadcast_to(backend.eye(steps, block.dtype), (*batch, steps, steps))
    order = -backend.cast(backend.arange(size), residual.dtype)

    def step(i: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        residual, rows, picks = state
        scores = xp.where(residual > thresholds, order if in_order else residual, -math.inf)
        place = xp.argmax(scores, axis=-1, keepdims=True)
        accepted = backend.take(scores, place) > -math.inf
        pivot = xp.where(accepted, backend.take(residual + shift, place), math.inf)
        row = xp.concat([backend.take_rows(block, place), backend.slice(units, i, 1, -2)], axis=-1)
        row = (row - conj(backend.take_columns(rows, place)) @ rows) * pivot[..., None] ** -0.5
        return (
            backend.put(residual - abs2(row[..., 0, :size]), place, 0.0),
            backend.set_rows(rows, i, row),
            backend.set_rows(picks, i, xp.where(accepted, place, -1)[..., None]),
        )

    start: tuple[Array, ...] = (
        residual,
        backend.zeros((*batch, steps, size + steps), block.dtype),
        backend.zeros((*batch, steps, 1), backend.default_dtype("indexing")),
    )
    _, rows, picks = backend.loop(0, steps, step, start)
    return picks[..., 0], rows[..., size:]

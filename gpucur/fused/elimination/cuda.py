"""The elimination on CuPy, in one launch."""

import math
from typing import Any

import cupy

from gpucur.backends import Array, backend_of
from gpucur.fused import elimination
from gpucur.fused.launch import checked_on, contiguous, launch_teams


def _samples(draw: Any) -> Any:
    Y = draw(2, 5, 7) - 0.5
    block = Y.mT @ Y
    own = backend_of(Y).diagonal(block)
    return [(block, own, own / 100, own / 3, in_order, 6) for in_order in (True, False)]


@checked_on(_samples, elimination.eliminate)
def eliminate(
    block: Array, residual: Array, shift: Array, thresholds: Array, in_order: bool, steps: int
) -> Any:
    *batch, size = residual.shape
    picks = cupy.empty((*batch, steps), cupy.int64)
    rows = cupy.zeros((*batch, steps, size + steps), block.dtype)
    arrays = contiguous(
        block, residual.copy(), *(x.astype(block.dtype, copy=False) for x in (shift, thresholds))
    )
    launch_teams(
        "elimination", math.prod(batch), block, picks, rows, *arrays, size, steps, int(in_order)
    )
    return picks, rows[..., size:]

"""The elimination on one NumPy matrix, in as few calls as can be."""

from typing import Any

import numpy as np

from gpucur.backends import Array


def eliminate(
    block: Array, residual: Array, shift: Array, thresholds: Array, in_order: bool, steps: int
) -> Any:
    if block.ndim > 2:
        return NotImplemented
    size = len(block)
    residual = residual.copy()
    rows = np.zeros((steps, size + steps), block.dtype)
    picks = np.full(steps, -1)
    for i, row in enumerate(rows):
        above = residual > thresholds
        place = (above if in_order else residual * above).argmax()
        if not above[place]:
            break
        picks[i], row[:size], row[size + i] = place, block[place], 1
        row -= rows[:i, place].conj().dot(rows[:i])
        row *= (residual[place] + shift[place]) ** -0.5
        residual -= (row[:size].conj() * row[:size]).real
        residual[place] = 0
    return picks, rows[:, size:]

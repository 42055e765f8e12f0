"""Norms on NumPy."""

import numpy as np

from gpucur.backends import NUMPY, Array


def squared_norms(X: Array, axis: int, factor: Array = None) -> Array:
    if factor is not None:
        return NotImplemented
    rows = X if axis == -1 else X.mT
    if rows.strides[-1] == X.itemsize and rows.shape[-1] >= 32:
        return np.vecdot(rows, rows).real
    if X.dtype.kind == "c":
        return squared_norms(X.real, axis) + squared_norms(X.imag, axis)

    def block(start: int, length: int) -> Array:
        part = rows[..., start : start + length]
        return np.einsum("...ij,...ij->...i", part, part)

    # einsum adds in sequence, which loses digits over a long axis.
    return NUMPY.sum_blocks(block, rows.shape[-1], 512)

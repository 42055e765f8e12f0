"""Norms on NumPy."""

import numpy as np

from gpucur.backends import NUMPY, Array

_THREADS_FROM = 2**23
#: By the bytes in a number: sums of squares that have neither lost digits nor overflowed.
_RANGES = {4: (1e-17, 1e37), 8: (1e-260, 1e307)}


def squared_norms(X: Array, axis: int, factor: Array = None) -> Array:
    if factor is not None:
        return NotImplemented
    rows = X if axis == -1 else X.mT
    workers = NUMPY.parallel if X.size >= _THREADS_FROM else NUMPY.serial
    if rows.strides[-1] == X.itemsize and rows.shape[-1] >= 32:
        if not workers.concurrent:
            return np.vecdot(rows, rows).real

        def some(start: int, length: int) -> Array:
            part = rows[..., start : start + length, :]
            return np.vecdot(part, part).real

        return workers.map_blocks(some, rows.shape[-2], 16 * workers.block_length(rows.shape))
    if X.dtype.kind == "c":
        return squared_norms(X.real, axis) + squared_norms(X.imag, axis)

    if rows.shape[-1] <= 512:
        return np.einsum("...ij,...ij->...i", rows, rows)

    def block(start: int, length: int) -> Array:
        part = rows[..., start : start + length]
        return np.einsum("...ij,...ij->...i", part, part)

    # einsum adds in sequence, which loses digits over a long axis.
    return workers.sum_blocks(block, rows.shape[-1], 512)


def scaled_norms(X: Array, axis: int = -1) -> Array:
    if not 0 < X.size < 2**16 or axis != -1:
        return NotImplemented
    squares, (low, high) = np.vecdot(X, X).real, _RANGES[X.real.itemsize]
    least, most = (squares, squares) if X.ndim == 1 else (squares.min(), squares.max())
    return np.sqrt(squares) if low < least and most < high else NotImplemented


def vector_norms(X: Array, axis: int) -> Array:
    if X.size >= 2**16:
        return NotImplemented
    squares, (low, high) = squared_norms(X, axis), _RANGES[X.real.itemsize]
    return np.sqrt(squares) if X.ndim == 2 and low < squares.max() < high else NotImplemented

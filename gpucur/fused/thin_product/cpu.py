"""The thin product on gpucur's own threads."""

import numpy as np

from gpucur.backends import NUMPY, Array, threads

#: The sides of a tile: along the axis that is contiguous in memory, and across it.
_ALONG, _ACROSS = 1024, 256


def thin_product(A: Array, X: Array, transposed: bool, unit: Array = None) -> Array:
    if A.ndim > 2 or X.ndim > 2 or not threads.are_in_use():
        return NotImplemented
    A = A.T if transposed else A
    (m, n), dtype = A.shape, np.result_type(A, X)
    coarse = unit is not None and dtype == np.float64 and 1e-15 < unit < 1e15
    out = np.empty((len(X), n), np.float32 if coarse else dtype)
    single = X.astype(np.float32) if coarse else X
    most, depth = (_ACROSS, _ALONG) if A.strides[0] < A.strides[1] else (_ALONG, _ACROSS)

    def exactly(start: int, length: int, out: Array) -> Array:
        return NUMPY.set_product(out, 0, start, X, A[:, start : start + length])[0]

    def coarsely(start: int, length: int, out: Array) -> Array:
        # A tile is converted into the cache, and multiplied there at twice the rate.
        total = np.zeros((len(X), length), np.float32)
        for first in range(0, m, depth):
            deep = slice(first, first + depth)
            total += single[:, deep] @ A[deep, start : start + length].astype(np.float32)
        out[:, start : start + length] = total
        return out

    width = min(most, -(-n // 2))
    return NUMPY.parallel.fill_blocks(coarsely if coarse else exactly, n, width, out)

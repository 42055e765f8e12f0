"""Products with a part of the factor on CuPy, whose own `matmul` would copy that part first."""

from typing import Any

import cupy
import numpy as np

from gpucur.backends import Array
from gpucur.backends.cupy_linalg import LETTERS


def times_window(X: Array, window: Array) -> Any:
    (count, depth), size = X.shape[-2:], X.itemsize
    plain = X.ndim == window.ndim == 2 and X.dtype == window.dtype and window.strides[1] == size
    if not plain or window.flags.c_contiguous or window.strides[0] // size >= 2**31:
        return NotImplemented
    from cupy_backends.cuda.libs import cublas

    X, width = cupy.ascontiguousarray(X), window.shape[1]
    out, one, zero = (
        cupy.empty((count, width), X.dtype),
        np.ones((), X.dtype),
        np.zeros((), X.dtype),
    )
    gemm = getattr(cublas, LETTERS[X.dtype.char] + "gemm")
    # To a routine that stores by columns, each of these arrays is its transpose.
    gemm(
        cupy.cuda.device.get_cublas_handle(), 0, 0, width, count, depth, one.ctypes.data,
        window.data.ptr, window.strides[0] // size, X.data.ptr, depth, zero.ctypes.data,
        out.data.ptr, width,
    )  # fmt: skip
    return out

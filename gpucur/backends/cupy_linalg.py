"""Cholesky factors by cuSOLVER and cuBLAS themselves.

CuPy's own routines take three times the launches, and tell of a failure only by waiting. To these
libraries, which store by columns, each of our lower triangles is an upper one.
"""

import math

import cupy
import numpy as np

from gpucur.backends.control import Array

#: What the name of a routine for each dtype begins with.
LETTERS = {"f": "s", "d": "d", "F": "c", "D": "z"}
_UPPER, _LEFT, _PLAIN = 1, 0, 0

identity = cupy.ElementwiseKernel(
    "int64 n", "T unit", "unit = T(i / n % n == i % n)", "gpucur_identity"
)
_finish = cupy.ElementwiseKernel(
    "raw int32 status, int64 n, T failed",
    "T L, T unit",
    "const long long row = i / n % n, column = i % n;"
    "L = status[i / (n * n)] ? failed : column > row ? T(0) : L; unit = T(row == column)",
    "gpucur_finish_cholesky",
    no_return=True,
)


def cholesky_and_inverse(G: Array) -> tuple[Array, Array]:
    """Both are NaN if it fails."""
    from cupy_backends.cuda.libs import cusolver

    n = G.shape[-1]
    items = math.prod(G.shape[:-2])
    handle = cupy.cuda.device.get_cusolver_handle()
    both, status = cupy.empty((2, *G.shape), G.dtype), cupy.empty(items, "i")
    L, inverse = both
    L[...] = G
    name = f"{LETTERS[G.dtype.char]}potrf"
    addresses = _addresses(both)
    if addresses is None:
        size = getattr(cusolver, f"{name}_bufferSize")(handle, _UPPER, n, L.data.ptr, n)
        work = cupy.empty(size, G.dtype)
        rest = work.data.ptr, size, status.data.ptr
        getattr(cusolver, name)(handle, _UPPER, n, L.data.ptr, n, *rest)
    else:
        rest = n, status.data.ptr, items
        getattr(cusolver, f"{name}Batched")(handle, _UPPER, n, addresses.data.ptr, *rest)
    _finish(status, n, G.dtype.type(math.nan), L, inverse)
    _solve_in_place(both, addresses)
    return L, inverse


def triangular_inverse(L: Array) -> Array:
    both = cupy.empty((2, *L.shape), L.dtype)
    both[0] = L
    identity(L.shape[-1], both[1])
    _solve_in_place(both, _addresses(both))
    return both[1]


def _addresses(both: Array) -> Array | None:
    """Of each matrix, unless the batch has only one."""
    step = both.shape[-1] ** 2 * both.itemsize
    count = math.prod(both.shape[:-2])
    return None if count == 2 else _progression(both.data.ptr, step, cupy.empty(count, "u8"))


_progression = cupy.ElementwiseKernel(
    "uint64 first, uint64 step", "uint64 y", "y = first + i * step", "gpucur_addresses"
)


def _solve_in_place(both: Array, addresses: Array | None) -> None:
    """The second half becomes `inv(first) @ second`, if that was the identity."""
    from cupy_backends.cuda.libs import cublas

    n = both.shape[-1]
    one = np.ones((), both.dtype)
    name = f"{LETTERS[both.dtype.char]}trsm"
    handle = cupy.cuda.device.get_cublas_handle()
    common = handle, _LEFT, _UPPER, _PLAIN, _PLAIN, n, n, one.ctypes.data
    if addresses is None:
        getattr(cublas, name)(*common, both[0].data.ptr, n, both[1].data.ptr, n)
    else:
        items = len(addresses) // 2
        second = addresses[items:].data.ptr
        getattr(cublas, f"{name}Batched")(*common, addresses.data.ptr, n, second, n, items)

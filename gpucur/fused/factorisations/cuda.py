"""The factorisations on CuPy."""

import math
from typing import Any

import cupy

from gpucur.backends import Array
from gpucur.fused import factorisations
from gpucur.fused.factorisations.batched import batched_lq, batched_svd
from gpucur.fused.launch import checked_on, launch, launch_teams

#: cuSOLVER's SVD is batched up to this size.
_BATCHED_SVD_SIZE = 32
#: Beyond this length, a row is too much for one thread.
_LONGEST_ROW = 1024
#: A team has one multiprocessor, and cuSOLVER the whole device for each item in turn. So that takes
#: up to this many items, if a team's work on one outlasts a call for each.
_FEW_ITEMS, _WORK_OF_A_CALL = 64, 2**20


def householder_lq(X: Array) -> Any:
    if X.ndim == 2:
        return NotImplemented
    *batch, rows, n = X.shape
    if 0 < math.prod(batch) <= min(_FEW_ITEMS, min(rows, n) * rows * n // _WORK_OF_A_CALL):
        pairs = map(factorisations.householder_lq, X.reshape(-1, rows, n))
        stacks = map(cupy.stack, zip(*pairs, strict=True))
        return tuple(Y.reshape(*batch, *Y.shape[1:]) for Y in stacks)
    factors = reflections(X) if X.shape[-1] <= _LONGEST_ROW else NotImplemented
    return batched_lq(X) if factors is NotImplemented else factors


def reduced_svd(X: Array) -> Any:
    loops = X.ndim > 2 and max(X.shape[-2:]) > _BATCHED_SVD_SIZE
    return batched_svd(X, householder_lq) if loops else NotImplemented


@checked_on(lambda draw: [(draw(2, 3, 5) - 0.5,), (draw(2, 5, 3) - 0.5,)], batched_lq)
def reflections(X: Array) -> Any:
    *batch, rows, n = X.shape
    L, (Q, mirrors) = cupy.array(X, order="C"), cupy.empty((2, *batch, min(rows, n), n), X.dtype)
    launch_teams("factorisations.reflections", math.prod(batch), X, L, Q, mirrors, rows, n)
    return cupy.tril(L[..., : min(rows, n)]), Q


@checked_on(lambda draw: [(draw(4, 9) - 0.5,)], factorisations.lu_pivots)
def lu_pivots(X: Array) -> Array:
    """By cuSOLVER itself: CuPy's `lu_factor` would wait for the device, and warn at a low rank."""
    if X.ndim > 2:
        return NotImplemented
    from cupy_backends.cuda.libs import cusolver as solver

    handle = cupy.cuda.device.get_cusolver_handle()
    # To a routine that stores by columns, this copy is the transpose.
    count, n = X.shape
    LU = cupy.array(X, order="C")
    name = "sgetrf" if X.itemsize == 4 else "dgetrf"
    size = getattr(solver, f"{name}_bufferSize")(handle, n, count, LU.data.ptr, n)
    work, swaps, status = cupy.empty(size, X.dtype), cupy.empty(count, "i"), cupy.empty(1, "i")
    getattr(solver, name)(
        handle, n, count, LU.data.ptr, n, work.data.ptr, swaps.data.ptr, status.data.ptr
    )
    return launch("factorisations.swapped", (count,), X, swaps, dtype=cupy.int64)[0]

"""The factorisations on NumPy. They stay within its BLAS, unless SciPy's routine saves more."""

import contextlib
from typing import Any

import numpy as np

from gpucur.backends import Array, lapack

#: Entries from which SciPy's recursive Householder QR is worth waking its threads.
_RECURSIVE_QR_ENTRIES = 2**20
#: Entries from which it beats the blocked one on a single thread.
_BLOCKED_QR_ENTRIES = 2**14
#: Up to this many real entries, LAPACK wakes no thread, and SciPy's thin wrappers beat NumPy's.
_THIN_WRAPPER_ENTRIES = 8000
#: Entries from which Cholesky QR of a thin matrix repays its checks.
_GENERAL_PATH_ENTRIES = 40_000
_LAPACK_DTYPES = frozenset(map(np.dtype, "fdFD"))


def direct(X: Array, name: str) -> tuple[Array, ...] | None:
    if type(X) is not np.ndarray or X.ndim < 2 or X.dtype not in _LAPACK_DTYPES:
        return None
    m, n = X.shape[-2:]
    thin = max(m, n) >= 2 * min(m, n) and (name == "svd" or m > n)
    if not 0 < X.size <= (_GENERAL_PATH_ENTRIES if thin else _RECURSIVE_QR_ENTRIES):
        return None
    if not abs(np.vdot(X, X)) < np.inf:
        return None
    if X.ndim > 2 or X.size > (
        lapack.ONE_THREAD_ENTRIES if X.dtype.kind == "c" else _THIN_WRAPPER_ENTRIES
    ):
        return np.linalg.qr(X) if name == "qr" else np.linalg.svd(X, full_matrices=False)
    if name == "svd":
        *triplets, failed = lapack.routines(X.dtype, "gesdd")[0](X, full_matrices=False)
        return None if failed else tuple(triplets)
    return _qr(X)


def _qr(X: Array) -> tuple[Array, Array]:
    geqrf, orgqr = lapack.routines(X.dtype, "geqrf", "orgqr")
    work = 64 * X.shape[1]
    reflectors, scales = geqrf(X, lwork=work)[:2]
    count = len(scales)
    return orgqr(reflectors[:, :count], scales, lwork=work)[0], lapack.upper(reflectors[:count])


def lu_pivots(X: Array) -> Array:
    if X.ndim > 2:
        return NotImplemented
    with lapack.one_thread(X.size):
        swaps = lapack.routines(X.dtype, "getrf")[0](X.T)[1]
    places = np.arange(X.shape[1])
    for i, j in enumerate(swaps.tolist()):
        places[i], places[j] = places[j], places[i]
    return places[: len(X)].copy()


def householder_lq(X: Array) -> Any:
    count, n = X.shape[-2:]
    large = X.size >= _RECURSIVE_QR_ENTRIES
    # NumPy factors single precision in double, which the cut-offs of a small matrix rely on.
    if X.ndim > 2 or not X.size or not (large or X.dtype.char in "dD"):
        return NotImplemented
    with contextlib.nullcontext() if large else lapack.one_thread(X.size):
        if count > n or X.size < _BLOCKED_QR_ENTRIES:
            Q, R = _qr(X.T)
            return R.T, Q.T
        V, T, _ = lapack.routines(X.dtype, "geqrt")[0](count, X.T)
    R = np.triu(V[:count])
    V[:count] = np.tril(V[:count], -1) + np.eye(count)
    # The leading columns of I - V T V^H, transposed.
    Q = -(np.triu(T) @ V[:count].conj().T).T @ V.T
    Q[:, :count] += np.eye(count)
    return R.T, Q

"""The factorisations on NumPy.

NumPy and SciPy each ship an OpenBLAS whose threads spin for about 0.1 s after a call, and on few
cores one library's spinning halves the other's speed. So gpucur stays within NumPy's BLAS, except
where SciPy's routine saves more than that.
"""

import functools
from typing import Any

import numpy as np

from gpucur.backends import Array

#: Entries from which SciPy's recursive Householder QR is worth waking its threads.
_RECURSIVE_QR_ENTRIES = 2**20
#: Up to this many entries, LAPACK wakes no thread, and SciPy's thin wrappers beat NumPy's.
_ONE_THREAD_ENTRIES = 8000
#: Entries from which Cholesky QR of a thin matrix repays its checks.
_GENERAL_PATH_ENTRIES = 40_000
_LAPACK_DTYPES = frozenset(map(np.dtype, "fdFD"))


@functools.cache
def _lapack(dtype: Any) -> Any:
    from scipy.linalg import get_lapack_funcs

    return get_lapack_funcs(("geqrf", "orgqr", "gesdd"), dtype=dtype)


def direct(X: Array, name: str) -> tuple[Array, ...] | None:
    if type(X) is not np.ndarray or X.ndim < 2 or X.dtype not in _LAPACK_DTYPES:
        return None
    m, n = X.shape[-2:]
    thin = max(m, n) >= 2 * min(m, n) and (name == "svd" or m > n)
    if not 0 < X.size <= (_GENERAL_PATH_ENTRIES if thin else _RECURSIVE_QR_ENTRIES):
        return None
    if not abs(np.vdot(X, X)) < np.inf:
        return None
    if X.ndim > 2 or X.size > _ONE_THREAD_ENTRIES:
        return np.linalg.qr(X) if name == "qr" else np.linalg.svd(X, full_matrices=False)
    geqrf, orgqr, gesdd = _lapack(X.dtype)
    if name == "svd":
        *triplets, failed = gesdd(X, full_matrices=False)
        return None if failed else tuple(triplets)
    reflectors, scales = geqrf(X)[:2]
    count = len(scales)
    return orgqr(reflectors[:, :count], scales)[0], np.triu(reflectors[:count])


def householder_lq(X: Array) -> Any:
    count, n = X.shape[-2:]
    if X.ndim > 2 or count > n or X.size < _RECURSIVE_QR_ENTRIES:
        return NotImplemented
    from scipy.linalg import get_lapack_funcs

    V, T, _ = get_lapack_funcs("geqrt", (X,))(count, X.T)
    R = np.triu(V[:count])
    V[:count] = np.tril(V[:count], -1) + np.eye(count)
    # The leading columns of I - V T V^H, transposed.
    Q = -(np.triu(T) @ V[:count].conj().T).T @ V.T
    Q[:, :count] += np.eye(count)
    return R.T, Q

"""SciPy's LAPACK, for what NumPy lacks or wraps slowly.

NumPy and SciPy each ship an OpenBLAS whose threads spin for about 0.1 s after a call, and on few
cores one library's spinning halves the other's speed. So SciPy's threads should stay asleep.
"""

import contextlib
import functools
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from gpucur.backends import threads
from gpucur.backends.control import Array

#: Up to this many entries, real or complex, LAPACK wakes no thread.
ONE_THREAD_ENTRIES = 3500


@functools.cache
def routines(dtype: Any, *names: str) -> Any:
    from scipy.linalg import get_lapack_funcs

    return get_lapack_funcs(names, dtype=dtype)


@functools.cache
def blas(dtype: Any, *names: str) -> Any:
    from scipy.linalg import get_blas_funcs

    return get_blas_funcs(names, dtype=dtype)


def one_thread(entries: int) -> AbstractContextManager[Any]:
    """For a call on a matrix of this size."""
    return threads.in_place_of_blas() if entries > ONE_THREAD_ENTRIES else contextlib.nullcontext()


def upper(X: Array) -> Array:
    """`numpy.triu` of a matrix that is stored by columns."""
    rows, columns = X.shape
    return (X.T * (np.arange(rows) <= np.arange(columns)[:, None])).T

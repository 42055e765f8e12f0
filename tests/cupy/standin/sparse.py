"""A test double of cuSPARSE. A descriptor is the SciPy or NumPy object on the same memory."""

import functools

import numpy as np
from scipy.sparse import csr_matrix

from tests.cupy.standin.dense import TYPES, applied
from tests.cupy.standin.runtime import answer, matrix, provide, vector

_INDEX_TYPES = {2: "i", 3: "l"}


def _integers(address, size):
    return vector(address, "i", size)


def _csr(m, n, count, starts, columns, values, start_type, column_type, base, kind):
    starts, columns = (
        vector(starts, _INDEX_TYPES[start_type], m + 1),
        vector(columns, _INDEX_TYPES[column_type], count),
    )
    A = csr_matrix((vector(values, TYPES[kind], count), columns, starts), (m, n))
    assert starts[-1] == count
    assert not count or 0 <= columns.min() <= columns.max() < n
    return A


def _transpose(_, m, n, count, values, starts, columns, new_values, new_starts, rows, kind, *rest):
    A = _csr(m, n, count, starts, columns, values, 2, 2, 0, kind).tocsc()
    vector(new_values, TYPES[kind], count)[:] = A.data
    _integers(new_starts, n + 1)[:], _integers(rows, count)[:] = A.indptr, A.indices


def _expanded(starts, m):
    return np.repeat(np.arange(m), np.diff(_integers(starts, m + 1)))


def _sort_coo(by_row, _, m, n, count, *addresses):
    rows, columns, permutation = (_integers(address, count) for address in addresses[:3])
    order = np.lexsort((columns, rows) if by_row else (rows, columns))
    for array in (rows, columns, permutation):
        array[:] = array[order]


def _sort_csr(_, m, n, count, description, starts, *addresses):
    columns, permutation = (_integers(address, count) for address in addresses[:2])
    order = np.lexsort((columns, _expanded(starts, m)))
    columns[:], permutation[:] = columns[order], permutation[order]


def _store(out, values):
    out[:] = values


_ROUTINES = {
    "spMM": lambda _, ta, tb, alpha, A, B, beta, C, *rest: _store(
        C, applied(ta, A) @ applied(tb, B)
    ),
    "spMV": lambda _, ta, alpha, A, x, beta, y, *rest: _store(y, applied(ta, A) @ x),
    "sparseToDense": lambda _, A, out, *rest: _store(out, A.toarray()),
    "gather": lambda _, dense, sparse: _store(sparse[1], dense[sparse[0]]),
    "csr2cscEx2": _transpose,
    "xcsr2coo": lambda _, starts, count, m, rows, base: _store(
        _integers(rows, count), _expanded(starts, m)
    ),
    "xcoo2csr": lambda _, rows, count, m, starts, base: _store(
        _integers(starts, m + 1), np.searchsorted(_integers(rows, count), np.arange(m + 1))
    ),
    "createIdentityPermutation": lambda _, size, out: _store(_integers(out, size), np.arange(size)),
    "xcoosortByRow": functools.partial(_sort_coo, True),
    "xcoosortByColumn": functools.partial(_sort_coo, False),
    "xcsrsort": _sort_csr,
}


def install():
    """There is no `csr2csr_compress`, so that any use of `eliminate_zeros` fails."""
    from cupy_backends.cuda.libs import cusparse

    answer(cusparse, 1, "create destroy setStream createMatDescr destroyMatDescr")
    answer(cusparse, 1, "destroySpMat destroySpVec destroyDnMat destroyDnVec")
    answer(cusparse, 8, "spMM_bufferSize spMV_bufferSize sparseToDense_bufferSize")
    answer(cusparse, 8, "csr2cscEx2_bufferSize xcoosort_bufferSizeExt xcsrsort_bufferSizeExt")
    answer(cusparse, 12800, "getVersion")
    cusparse.createCsr = _csr
    cusparse.createDnMat = lambda m, n, stride, at, kind, order: matrix(
        at, TYPES[kind], m, n, stride
    )
    cusparse.createDnVec = lambda size, at, kind: vector(at, TYPES[kind], size)
    cusparse.createSpVec = lambda size, count, places, values, index_type, base, kind: (
        vector(places, _INDEX_TYPES[index_type], count),
        vector(values, TYPES[kind], count),
    )
    for name, function in _ROUTINES.items():
        provide(cusparse, name, function)

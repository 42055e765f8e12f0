"""Stationary kernels on the rows of a SciPy sparse matrix, from sums in double precision."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from gpucur.backends import Array
from gpucur.fused.inner.sparse import inner_products, row_sums
from gpucur.fused.stationary import Radial

#: By the bytes in a number: the factor by which cancellation may magnify the sums' rounding error.
_LOSS = {4: 2.0**29, 8: 2.0**12}
_PAIRS = 2**14


def negated_distances(X: Any, Y: Any, radial: Radial) -> Array:
    """From sums, except where those cancel: between near points."""
    power, weights = radial.profile.power, radial.weights[0]
    P, Q = _scale(X, weights), _scale(Y, weights)
    sizes, limit = row_sums(P, power)[:, None] + row_sums(Q, power), _LOSS[X.dtype.itemsize]
    found = np.maximum(sizes + (_overlaps(P, Q) if power == 1 else -2 * inner_products(P, Q)), 0)
    least = 1 if radial.profile.smooth else 0
    if sizes.max() > limit * least:
        rows, columns = np.nonzero(sizes > limit * np.maximum(found, least))
        for start in range(0, len(rows), _PAIRS):
            i, j = rows[start : start + _PAIRS], columns[start : start + _PAIRS]
            found[i, j] = row_sums(_scale(X[i] - Y[j], weights), power)
    return (-found).astype(X.dtype, copy=False)


def _scale(X: Any, weights: Array) -> Any:
    return csr_array((X.data.astype(float) * weights[X.indices], X.indices, X.indptr), X.shape)


def _overlaps(P: Any, Q: Any) -> Array:
    """`|p - q|_1 - |p|_1 - |q|_1`, which only the features that both have add to."""
    if P.shape[0] > Q.shape[0]:
        return _overlaps(Q, P).T
    sums, columns = np.empty((P.shape[0], Q.shape[0])), Q.tocsc()
    for i, row in enumerate(sums):
        own = slice(P.indptr[i], P.indptr[i + 1])
        shared = columns[:, P.indices[own]]
        p, q = np.repeat(P.data[own], np.diff(shared.indptr)), shared.data
        row[:] = np.bincount(shared.indices, np.abs(p - q) - np.abs(p) - np.abs(q), len(row))
    return sums

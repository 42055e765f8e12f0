"""Inner products of the rows of SciPy's sparse matrices, added up in double precision."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from gpucur.backends import Array
from gpucur.fused.entrywise import as_divisor


def inner_products(X: Any, Y: Any) -> Array:
    P, Q = X.astype(float, copy=False), Y.astype(float, copy=False)
    # SciPy converts the right operand, which should be the smaller.
    products = (P @ Q.T).toarray() if P.nnz > Q.nnz else (Q @ P.T).toarray().T
    return products.astype(X.dtype, copy=False)


def inner_product_times(X: Any, Y: Any, rows: Array) -> Array:
    """None, for blocks, if the dense `rows @ Y` would be the larger array."""
    return (X @ (Y.T @ rows.T)).T if len(rows) * X.shape[1] <= X.nnz + Y.nnz + 2**20 else None


def squared_lengths(X: Any) -> Array:
    return row_sums(X, 2).astype(X.dtype, copy=False)


def unit_rows(X: Any) -> Any:
    lengths = np.repeat(as_divisor(np.sqrt(row_sums(X, 2))), np.diff(X.indptr))
    return csr_array(((X.data / lengths).astype(X.dtype), X.indices, X.indptr), X.shape)


def row_sums(X: Any, power: int) -> Array:
    """Of the magnitudes to this power."""
    return csr_array((np.abs(X.data, dtype=float) ** power, X.indices, X.indptr), X.shape).sum(1)


def take_features(X: Any, places: tuple[int, ...]) -> Any:
    return X[:, list(places)]


def mean_point(X: Any) -> Array:
    """Sparse points are measured from the origin."""
    return np.zeros((1, X.shape[1]), X.dtype)


def spread(X: Any, mask: None, power: int) -> Array:
    """The zeros' share of the deviations, and then the entries'."""
    n = X.shape[0]
    mean = np.bincount(X.indices, X.data, X.shape[1]) / n
    zeros = n - np.bincount(X.indices, minlength=X.shape[1])
    total = zeros @ np.abs(mean) ** power + np.sum(np.abs(X.data - mean[X.indices]) ** power)
    return np.full((1, 1), 2**0.5 * total / n if power == 1 else (total / n) ** 0.5, X.dtype)

"""Named kernels on the rows of a SciPy sparse matrix, which are never made dense."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from gpucur.backends import Array
from gpucur.fused import as_divisor
from gpucur.fused.stationary import profiled
from gpucur.inputs import as_matrix
from gpucur.kernels.base import Kernel
from gpucur.kernels.named import Cosine, Laplacian, Polynomial, Stationary, named_kernel
from gpucur.matrices import require_finite

#: By the bytes in a number: the factor by which cancellation may magnify the sums' rounding error.
_LOSS = {4: 2.0**29, 8: 2.0**12}
_PAIRS = 2**14


@dataclass(frozen=True, eq=False)
class OnSparse(Kernel):
    """A named kernel, from inner products in double precision."""

    inner: Kernel = field(kw_only=True)

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.inner.name

    @property
    def definite(self) -> bool:
        return self.inner.definite

    def __call__(self, X: Array, Y: Array) -> Array:
        if isinstance(self.inner, Stationary):
            profile = self.inner.formula()[1]
            values = profiled(-self._distances(X, Y, profile.power), profile)
        else:
            P, Q = self._scaled(X), self._scaled(Y)
            values = self._of(_products(P, Q), _sizes(P, 2)[:, None], _sizes(Q, 2))
        return values.astype(X.dtype, copy=False)

    def diagonal(self, X: Array) -> Array:
        if isinstance(self.inner, Stationary):
            return np.ones(X.shape[0], X.dtype)
        squares = _sizes(self._scaled(X), 2)
        return self._of(squares, squares, squares).astype(X.dtype, copy=False)

    def _distances(self, X: Any, Y: Any, power: int) -> Array:
        """From sums, except where those cancel: between near points far from the origin."""
        P, Q = self._scaled(X), self._scaled(Y)
        sizes, limit = _sizes(P, power)[:, None] + _sizes(Q, power), _LOSS[X.dtype.itemsize]
        found = np.maximum(sizes + (_shared(P, Q) if power == 1 else -2 * _products(P, Q)), 0)
        if sizes.max() <= limit:
            return found
        rows, columns = np.nonzero(sizes > limit * np.maximum(found, 1))
        for start in range(0, len(rows), _PAIRS):
            i, j = rows[start : start + _PAIRS], columns[start : start + _PAIRS]
            found[i, j] = _sizes(self._scaled(X[i] - Y[j]), power)
        return found

    def _of(self, products: Array, p: Array, q: Array) -> Array:
        inner = self.inner
        if isinstance(inner, Cosine):
            return products / as_divisor(np.sqrt(p)) / as_divisor(np.sqrt(q))
        return inner.of_products(products) if isinstance(inner, Polynomial) else products

    def _scaled(self, X: Any) -> Any:
        weights: Any = self.inner.formula()[0] if isinstance(self.inner, Stationary) else 1.0
        values = X.data.astype(float) * (weights[X.indices] if np.ndim(weights) else weights)
        return csr_array((values, X.indices, X.indptr), X.shape)


def as_sparse_points(X: Any, name: str, like: Any = None) -> Any:
    """A checked copy in canonical CSR form, with the features and dtype of `like`."""
    matrix: Any = as_matrix(X if issparse(X) else csr_array(as_matrix(X, name).to_dense()), name)
    if like is not None and matrix.shape[1] != like.shape[1]:
        raise ValueError(
            f"{name} has shape {matrix.shape}. Pass points with {like.shape[1]} features."
        )
    if matrix.dtype.kind == "c":
        raise TypeError(f"{name} is complex. Pass real points.")
    require_finite(matrix.norm(), name)
    return csr_array(matrix.forms[False], dtype=matrix.dtype if like is None else like.dtype)


def sparse_kernel(name: Any, X: Any, parameters: dict[str, Any]) -> Kernel:
    """Like `named_kernel`."""
    if callable(name) or (name == "matern" and parameters.get("nu") == 0.5):
        raise ValueError(
            "Sparse points need a named kernel, other than Matern's with nu=0.5. "
            "Pass one of those, or X.toarray()."
        )
    inner = named_kernel(name, np.zeros((1, X.shape[1]), X.dtype), parameters)
    if isinstance(inner, Stationary) and inner.default:
        inner.values["length_scale"] = np.asarray(
            _spread(X, isinstance(inner, Laplacian)) or 1, X.dtype
        )
    return OnSparse(inner.values, inner.options, inner=inner)


def _spread(X: Any, manhattan: bool) -> float:
    """As for dense points: the zeros' share of the deviations, and then the entries'."""
    n, power = X.shape[0], 1 if manhattan else 2
    mean = np.bincount(X.indices, X.data, X.shape[1]) / n
    zeros = n - np.bincount(X.indices, minlength=X.shape[1])
    total = zeros @ np.abs(mean) ** power + np.sum(np.abs(X.data - mean[X.indices]) ** power)
    return float(2**0.5 * total / n if manhattan else (total / n) ** 0.5)


def _sizes(X: Any, power: int) -> Array:
    return csr_array((np.abs(X.data) ** power, X.indices, X.indptr), X.shape).sum(axis=1)


def _products(P: Any, Q: Any) -> Array:
    # SciPy converts the right operand, which should be the smaller.
    return (P @ Q.T).toarray() if P.nnz > Q.nnz else (Q @ P.T).toarray().T


def _shared(P: Any, Q: Any) -> Array:
    """`|p - q|_1 - |p|_1 - |q|_1`, which only the features that both have add to."""
    if P.shape[0] > Q.shape[0]:
        return _shared(Q, P).T
    sums, columns = np.empty((P.shape[0], Q.shape[0])), Q.tocsc()
    for i, row in enumerate(sums):
        own = slice(P.indptr[i], P.indptr[i + 1])
        shared = columns[:, P.indices[own]]
        p, q = np.repeat(P.data[own], np.diff(shared.indptr)), shared.data
        row[:] = np.bincount(shared.indices, np.abs(p - q) - np.abs(p) - np.abs(q), len(row))
    return sums

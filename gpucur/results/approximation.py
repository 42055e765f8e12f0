"""What every result can do, given its factors."""

import functools
import operator
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucur import arguments
from gpucur.backends import Array, Backend, PyTree, backend_of
from gpucur.linalg.orthogonal import lq
from gpucur.linalg.singular import SVD, thin_svd
from gpucur.matrices import Matrix, as_matrix, nan_unless, require_finite
from gpucur.matrices.operands import as_multiplicand, require_same_library
from gpucur.results.residual import frobenius_error, spectral_error


class Approximation(PyTree, ABC):
    """A low-rank matrix, or a batch of them, held as a product of thin factors."""

    # Makes NumPy leave `x @ result` to __rmatmul__.
    __array_ufunc__ = None

    @abstractmethod
    def _factors(self) -> tuple[Array, ...]:
        """Two or more matrices whose product, in any order of evaluation, is accurate."""

    @property
    def _backend(self) -> Backend:
        return backend_of(self._factors()[0])

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the matrix that is approximated."""
        factors = self._factors()
        return (*factors[0].shape[:-1], factors[-1].shape[-1])

    @property
    def dtype(self) -> Any:
        """The dtype of the factors."""
        return self._factors()[0].dtype

    @property
    def rank(self) -> int:
        """The inner size of the product. The numerical rank may be lower."""
        return int(min(min(factor.shape[-2:]) for factor in self._factors()))

    def __repr__(self) -> str:
        details = "".join(f", {name}={value!r}" for name, value in self._details().items())
        summary = f"shape={self.shape}, rank={self.rank}{details}, dtype={self.dtype}"
        return f"{type(self).__name__}({summary})"

    def _details(self) -> dict[str, Any]:
        return {}

    def __matmul__(self, x: Any) -> Array:
        x = as_multiplicand(x, self._backend, self.shape, self.dtype, side=-1)
        return _apply(self._backend, self._factors(), x)

    def __rmatmul__(self, x: Any) -> Array:
        x = as_multiplicand(x, self._backend, self.shape, self.dtype, side=-2)
        transposed = tuple(factor.mT for factor in reversed(self._factors()))
        if x.ndim == 1:
            return _apply(self._backend, transposed, x)
        return _apply(self._backend, transposed, x.mT).mT

    def to_dense(self) -> Array:
        """The approximation as one m x n array."""
        with self._backend.context():
            left, right = _two_factors(self._factors())
            return left @ right

    def svd(self) -> SVD:
        """`U, S, Vh` of the approximation, with `rank` triplets, in O((m + n) rank^2)."""
        return self._backend.run(_svd, self._factors()).leading(self.rank)

    def truncate(self, k: int) -> "LowRank":
        """The best rank-`k` part of the approximation."""
        k = arguments.integer("k", k, high=self.rank, limit="the result's rank")
        return LowRank(*self.svd().leading(k))

    def error(self, A: Any, norm: str | int = "fro") -> Array:
        """The absolute error against `A`, one for each batch item. The product is never formed.

        Parameters
        ----------
        A : matrix
            Of the same shape and array library.
        norm : {"fro", 2}
            The Frobenius norm is exact and takes one pass over `A`. The spectral norm comes from
            Lanczos iteration, which approaches it from below, in some hundreds of thin products.
        """
        if norm not in ("fro", 2):
            raise ValueError(f"Unknown norm {norm!r}. Pass 'fro' or 2.")
        backend = self._backend
        matrix = as_matrix(A)
        require_same_library(matrix.backend, backend, "A")
        if matrix.shape != self.shape:
            raise ValueError(
                f"A has shape {matrix.shape}. Pass a matrix of the result's shape, {self.shape}."
            )
        error = backend.run(_frobenius, matrix, self._factors())
        valid = require_finite(error)
        if norm == 2:
            error = backend.run(_spectral, matrix, self._factors(), error, backend.random(0))
        return nan_unless(valid, error)

    def as_linear_operator(self) -> Any:
        """The approximation as a `scipy.sparse.linalg.LinearOperator` on NumPy arrays."""
        from scipy.sparse.linalg import aslinearoperator

        if len(self.shape) > 2:
            raise ValueError(
                f"A LinearOperator cannot hold a batch, and this result has shape {self.shape}. "
                "Decompose one matrix, or use `result @ x`."
            )
        factors = (np.asarray(self._backend.to_host(factor)) for factor in self._factors())
        return functools.reduce(operator.matmul, map(aslinearoperator, factors))


@dataclass(frozen=True, eq=False, repr=False)
class LowRank(Approximation):
    """`U @ diag(S) @ Vh`, as returned by `truncate`.

    Attributes
    ----------
    U, Vh : arrays, shapes (..., m, k) and (..., k, n)
        Orthonormal columns, and orthonormal rows.
    S : array, shape (..., k)
        The singular values, largest first.
    """

    U: Array
    S: Array
    Vh: Array

    def _factors(self) -> tuple[Array, ...]:
        backend = backend_of(self.U)
        diagonal = backend.eye(self.S.shape[-1], self.U.dtype) * self.S[..., None]
        return self.U, diagonal, self.Vh

    def svd(self) -> SVD:
        """`U, S, Vh` themselves."""
        return SVD(self.U, self.S, self.Vh)


def _apply(backend: Backend, factors: tuple[Array, ...], x: Array) -> Array:
    y = x[:, None] if x.ndim == 1 else x
    with backend.context():
        for factor in reversed(factors):
            y = backend.cast(factor, y.dtype) @ y
    return y[..., 0] if x.ndim == 1 else y


def _two_factors(factors: tuple[Array, ...]) -> tuple[Array, Array]:
    return factors[0], functools.reduce(operator.matmul, factors[1:])


def _svd(factors: tuple[Array, ...]) -> SVD:
    left, right = _two_factors(factors)
    backend = backend_of(left)
    L, Q = lq(backend, left.mT)
    W, s, Vh = thin_svd(backend, L.mT @ right)
    return SVD((W.mT @ Q).mT, s, Vh)


def _frobenius(A: Matrix, factors: tuple[Array, ...]) -> Array:
    return frobenius_error(A, *_two_factors(factors))


def _spectral(A: Matrix, factors: tuple[Array, ...], size: Array, random: Any) -> Array:
    return spectral_error(A, *_two_factors(factors), size, random)

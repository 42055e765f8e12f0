"""What every result can do, given its factors."""

import functools
import operator
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from gpucur import arguments
from gpucur.backends import Array, Backend, PyTree, backend_of, entry_point, static
from gpucur.inputs import as_matrix, as_multiplicand, require_same_library
from gpucur.inputs.labels import matched_to
from gpucur.linalg.orthogonal import lq
from gpucur.linalg.singular import SVD, thin_svd
from gpucur.matrices import Matrix, exactly, nan_unless, require_finite
from gpucur.matrices.frame import WHOLE, Frame
from gpucur.results import display
from gpucur.results.residual import framed_error, spectral_error
from gpucur.typing import ArrayLike, MatrixLike


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Approximation(PyTree, ABC):
    """A low-rank matrix, or a batch of them, held as a product of thin factors."""

    # Makes NumPy leave `x @ result` to __rmatmul__.
    __array_ufunc__ = None

    #: The factors leave out the rows and columns that are zero in the approximation.
    _frame: Frame = static(default=WHOLE)

    @abstractmethod
    def _factors(self) -> tuple[Array, ...]:
        """Matrices whose product, in any order of evaluation, is accurate."""

    @property
    def _backend(self) -> Backend:
        return backend_of(self._factors()[0])

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the matrix that is approximated."""
        factors = self._factors()
        return self._frame.shape((*factors[0].shape[:-1], factors[-1].shape[-1]))

    @property
    def dtype(self) -> Any:
        """The dtype of the factors."""
        return self._factors()[0].dtype

    @property
    def rank(self) -> int:
        """The inner size of the product. The numerical rank may be lower."""
        return int(min(min(factor.shape[-2:]) for factor in self._factors()))

    @property
    def col_labels(self) -> Any:
        """The chosen columns' labels; None unless A was from pandas, Polars or xarray."""
        return self._labels("columns")

    @property
    def row_labels(self) -> Any:
        """The same for the chosen rows."""
        return self._labels("rows")

    def __repr__(self) -> str:
        details = "".join(f", {name}={value!r}" for name, value in self._details().items())
        summary = f"shape={self.shape}, rank={self.rank}{details}, dtype={self.dtype}"
        return f"{type(self).__name__}({summary})"

    def _two_factors(self) -> tuple[Array, Array]:
        return _two_factors(self._factors())

    @entry_point
    def _repr_html_(self) -> str:
        facts = {"shape": self.shape, "rank": self.rank, **self._details(), "dtype": self.dtype}
        for name, indices in self._chosen().items():
            facts[name] = display.listing(indices, getattr(self._frame, name))
        return display.table(type(self).__name__, facts)

    def _chosen(self) -> dict[str, Array]:
        """The indices of the chosen "columns" and "rows", if there are any."""
        return {}

    def _labels(self, axis: str) -> Any:
        indices = self._chosen().get(axis)
        return None if indices is None else self._frame.chosen(axis, indices)

    def _details(self) -> dict[str, Any]:
        return {}

    @entry_point
    def __matmul__(self, x: ArrayLike) -> Array:
        x = as_multiplicand(x, self._backend, self.shape, self.dtype, -1, self._frame)
        return _apply(self._factors(), self._frame, x)

    @entry_point
    def __rmatmul__(self, x: ArrayLike) -> Array:
        x = as_multiplicand(x, self._backend, self.shape, self.dtype, -2, self._frame)
        transposed = tuple(factor.mT for factor in reversed(self._factors()))
        if x.ndim == 1:
            return _apply(transposed, self._frame.T, x)
        return _apply(transposed, self._frame.T, x.mT).mT

    @entry_point
    def to_dense(self) -> Array:
        """The approximation as one m x n array."""
        left, right = self._two_factors()
        return self._frame.rows.scatter(left, -2) @ self._frame.columns.scatter(right, -1)

    def svd(self) -> SVD:
        """`U, S, Vh` of the approximation, with `rank` triplets, in O((m + n) rank^2)."""
        return self.truncate(self.rank).svd()

    @entry_point
    def truncate(self, k: int) -> "LowRank":
        """The best rank-`k` part of the approximation."""
        k = arguments.integer("k", k, high=self.rank, limit="the result's rank")
        return LowRank(*self._triplets().leading(k), _frame=self._frame)

    def _triplets(self) -> SVD:
        return self._backend.run(_svd, self._factors())

    @entry_point
    def error(self, A: MatrixLike, norm: Literal["fro", 2] = "fro") -> Array:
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
        backend, matrix = self._backend, exactly(self._compared_with(A))
        dtype = backend.xp.result_type(self.dtype, matrix.dtype)
        factors = tuple(backend.cast(factor, dtype) for factor in self._factors())
        error = backend.run(framed_error, matrix, _two_factors(factors), frame=self._frame)
        valid = require_finite(error)
        if norm == 2:
            error = backend.run(
                _spectral, matrix, factors, error, backend.random(0), frame=self._frame
            )
        return nan_unless(valid, error)

    def _compared_with(self, A: Any) -> Matrix:
        matrix = as_matrix(matched_to(A, self._frame, "A"))
        require_same_library(matrix.backend, self._backend, "A")
        if matrix.shape != self.shape:
            raise ValueError(
                f"A has shape {matrix.shape}. Pass a matrix of the result's shape, {self.shape}."
            )
        return matrix

    @entry_point
    def as_linear_operator(self) -> Any:
        """The approximation as a `scipy.sparse.linalg.LinearOperator` on NumPy arrays."""
        from scipy.sparse.linalg import LinearOperator

        if len(self.shape) > 2:
            raise ValueError(
                f"A LinearOperator cannot hold a batch, and this result has shape {self.shape}. "
                "Decompose one matrix, or use `result @ x`."
            )
        factors = tuple(np.asarray(self._backend.to_host(factor)) for factor in self._factors())
        adjoints = tuple(factor.conj().T for factor in reversed(factors))
        forward = functools.partial(_apply, factors, self._frame)
        backward = functools.partial(_apply, adjoints, self._frame.T)
        return LinearOperator(self.shape, forward, backward, forward, factors[0].dtype, backward)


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

    _U: Array
    S: Array
    _Vh: Array

    @functools.cached_property
    @entry_point
    def U(self) -> Array:
        """The left singular vectors."""
        return self._frame.rows.scatter(self._U, -2)

    @functools.cached_property
    @entry_point
    def Vh(self) -> Array:
        """The right singular vectors."""
        return self._frame.columns.scatter(self._Vh, -1)

    def svd(self) -> SVD:
        """`U, S, Vh` themselves."""
        return SVD(self.U, self.S, self.Vh)

    def _triplets(self) -> SVD:
        return SVD(self._U, self.S, self._Vh)

    @property
    def _backend(self) -> Backend:
        return backend_of(self._U)

    @entry_point
    def _factors(self) -> tuple[Array, ...]:
        diagonal = backend_of(self._U).eye(self.S.shape[-1], self._U.dtype) * self.S[..., None]
        return self._U, diagonal, self._Vh


@dataclass(frozen=True, eq=False, repr=False)
class Product(Approximation):
    """Any thin factors."""

    factors: tuple[Array, ...]

    def _factors(self) -> tuple[Array, ...]:
        return self.factors


def _apply(factors: tuple[Array, ...], frame: Frame, x: Array) -> Array:
    backend = backend_of(factors[0])
    y = frame.columns.gather(x[:, None] if x.ndim == 1 else x, -2)
    y = backend.cast(y, backend.xp.result_type(y.dtype, factors[0].dtype))
    for factor in reversed(factors):
        y = backend.cast(factor, y.dtype) @ y
    y = frame.rows.scatter(y, -2)
    return y[..., 0] if x.ndim == 1 else y


def _two_factors(factors: tuple[Array, ...]) -> tuple[Array, Array]:
    return factors[0], functools.reduce(operator.matmul, factors[1:])


def _svd(factors: tuple[Array, ...]) -> SVD:
    left, right = _two_factors(factors)
    backend = backend_of(left)
    L, Q = lq(backend, left.mT)
    W, s, Vh = thin_svd(backend, L.mT @ right)
    return SVD((W.mT @ Q).mT, s, Vh)


def _spectral(
    A: Matrix, factors: tuple[Array, ...], size: Array, random: Any, frame: Frame
) -> Array:
    return spectral_error(A, *_two_factors(factors), frame, size, random)

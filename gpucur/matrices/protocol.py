"""The one interface through which algorithms read a matrix."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar, cast

from gpucur.backends import Array, Backend, PyTree, Workers, static
from gpucur.fused import scaled_norms, times, vector_norms
from gpucur.fused.sparse_product import SparseSketch, sparse_product
from gpucur.fused.triangular import set_mixed
from gpucur.matrices.frame import WHOLE, Frame

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True, eq=False, kw_only=True)
class Matrix(PyTree, ABC):
    """An m x n matrix, or a batch of them, that may never exist as one array.

    Everything is said of rows; `A.T` gives the same for columns. A new kind of matrix supplies
    the abstract members, and inherits the rest as passes over blocks of rows.
    """

    #: A flag, because JAX has no views: transposing an array could copy it.
    transposed: bool = static(default=False)
    #: The row norms for each value of `transposed`, once computed. Shared with the transpose.
    norms: dict[bool, Array] = field(default_factory=dict)
    #: Where the rows and columns sit in the user's matrix, and their labels.
    frame: Frame = static(default=WHOLE)

    @property
    @abstractmethod
    def backend(self) -> Backend:
        """The back end of the arrays that this matrix takes and returns."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The batch axes, then m and n."""

    @property
    @abstractmethod
    def dtype(self) -> Any:
        """A real or complex floating dtype, of single or double precision."""

    @abstractmethod
    def rows(self, indices: Array) -> Array:
        """The rows at `indices`, which has the batch axes and then one more."""

    @abstractmethod
    def row_block(self, start: Any, length: int) -> Array:
        """`length` consecutive rows."""

    @abstractmethod
    def rows_part(self, indices: Array, start: Any, length: int) -> Array:
        """The rows at `indices`, in `length` consecutive columns."""

    @abstractmethod
    def diagonal(self) -> Array:
        """The main diagonal."""

    @property
    def T(self) -> Self:
        """The transpose, not conjugated. No entry is copied."""
        return self.changed(transposed=not self.transposed, frame=self.frame.T)

    def changed(self, **fields: Any) -> Self:
        """A shallow copy with other values in some fields."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), **fields)
        return other

    def premultiply(self, X: Array) -> Array:
        """`X @ A`, for an `X` of few rows."""
        backend, team = self.backend, workers(self)
        m, n = self.shape[-2:]
        count = X.shape[-2]
        if m < n:
            return map_rows(self.T, lambda block, start: times(X, block.mT), count)
        return team.sum_blocks(
            lambda start, length: times(
                backend.slice(X, start, length, -1), self.row_block(start, length)
            ),
            m,
            team.block_length(self.shape, count),
        )

    def sketch(self, S: SparseSketch) -> Array:
        """`S @ A`."""
        return map_rows(
            self.T,
            lambda block, start: sparse_product(block, True, S),
            S.sources.shape[-1],
        )

    def row_norms(self) -> Array:
        """The Euclidean norm of each row, as constants. Cached: call it outside back-end loops."""
        if self.transposed not in self.norms:
            fixed = self.backend.constant(self)
            self.norms[self.transposed] = self.backend.run(type(self).measure_rows, fixed)
        return self.norms[self.transposed]

    def measure_rows(self) -> Array:
        """The pass over the matrix behind `row_norms`."""
        return map_rows(self, lambda block, start: vector_norms(block, -1))

    def norm(self) -> Array:
        """The Frobenius norm. It is finite only if every entry is."""
        known = next(iter(self.norms.values())) if self.norms else self.row_norms()
        return self.backend.run(scaled_norms, known)

    def residual_norms(self, left: Array, right: Array) -> Array:
        """The norm of each row of `A - left @ right`, free of cancellation between squares."""
        backend = self.backend

        def norms(block: Array, start: Any) -> Array:
            part = backend.slice(left, start, block.shape[-2], -2)
            return vector_norms(block - part @ right, -1)

        return map_rows(self, norms, right.shape[-2])

    def submatrix(self, indices: Array) -> Array:
        """The entries whose row and column are both in `indices`."""
        return self.backend.take_columns(self.rows(indices), indices).mT

    def to_dense(self) -> Array:
        """The whole matrix as one array."""
        return self.row_block(0, self.shape[-2])


def map_rows(A: Matrix, function: Callable[[Array, Any], Array], least: int = 1) -> Array:
    """Join `function(block, start)` on the last axis, over blocks of `least` rows or more."""
    team = workers(A)
    return team.map_blocks(
        lambda start, length: function(A.row_block(start, length), start),
        A.shape[-2],
        team.block_length(A.shape, least),
    )


def mixed_rows(A: Matrix, indices: Array, mixer: Array, lower: bool = False) -> Array:
    """`mixer @ A[indices, :]`, with no second array of that size. A `lower` triangle is cheaper."""
    team = workers(A)
    *batch, count, _ = mixer.shape
    n = A.shape[-1]

    def piece(start: Any, length: int, out: Array) -> Array:
        return set_mixed(out, 0, start, mixer, A.rows_part(indices, start, length), lower)[0]

    size = team.block_length((*batch, 1, count), least=1024)
    return team.fill_blocks(piece, n, size, team.buffer((*batch, count, n), A.dtype))


def overridable(default: Function) -> Function:
    """An operation on any matrix, which a kind that knows better replaces through `overrides`."""
    return cast(Function, functools.singledispatch(default))


def overrides(operation: Any) -> Callable[[Function], Function]:
    """Register a method as its class's form of an `overridable` operation."""
    register = operation.register

    class Override:
        def __init__(self, method: Any) -> None:
            self.method = method

        def __set_name__(self, owner: type, name: str) -> None:
            register(owner, self.method)
            setattr(owner, name, self.method)

    return cast(Callable[[Function], Function], Override)


@overridable
def workers(A: Matrix) -> Workers:
    """What runs loops over A's blocks: threads, if several can be read at once."""
    return A.backend.serial

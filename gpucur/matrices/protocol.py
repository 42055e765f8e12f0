"""The one interface through which algorithms read a matrix."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from gpucur.backends import Array, Backend, PyTree, Random, backend_of, static


class SparseSketch(NamedTuple):
    """A sparse matrix S with a fixed number of entries in each column.

    Both arrays have shape (blocks, entries per column, rows of S). Entry `[b, r, i]` puts its
    weight in row i and column `sources[b, r, i]`. Each `sources[b, r]` is a permutation of the
    b-th run of consecutive columns, so the product can gather as well as scatter. Sources past
    the last column have weight zero. With a dense `mix`, the sketch is `mix @ S`.
    """

    sources: Array
    weights: Array
    mix: Array | None = None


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

    @property
    def exact_norms(self) -> bool:
        """False if `row_norms` and `residual_norms` are only estimates."""
        return True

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
        return self.changed(transposed=not self.transposed)

    def changed(self, **fields: Any) -> Self:
        """A shallow copy with other values in some fields."""
        other = copy.copy(self)
        vars(other).update(fields)
        return other

    def premultiply(self, X: Array) -> Array:
        """`X @ A`, for an `X` of few rows."""
        backend = self.backend
        m, n = self.shape[-2:]
        count = X.shape[-2]
        if m < n:
            return self.T.map_rows(lambda block, start: X @ block.mT, count)
        return backend.sum_blocks(
            lambda start, length: (
                backend.slice(X, start, length, -1) @ self.row_block(start, length)
            ),
            m,
            backend.block_length(self.shape, count),
        )

    def premultiply_and_maybe(
        self, X: Array, other: Callable[[], Array]
    ) -> tuple[Array, Callable[[], Array]]:
        """`X @ A`, and a function for `other() @ A`. Where passes are dear, the two share one."""
        return self.premultiply(X), lambda: self.premultiply(other())

    def sketch(self, S: SparseSketch) -> Array:
        """`S @ A`."""
        return self.T.map_rows(
            lambda block, start: self.backend.sparse_product(block, True, *S),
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
        return self.map_rows(lambda block, start: self.backend.norms(block, -1))

    def norm(self) -> Array:
        """The Frobenius norm. It is finite only if every entry is."""
        known = next(iter(self.norms.values())) if self.norms else self.row_norms()
        return self.backend.run(_length, known)

    def residual_norms(self, left: Array, right: Array) -> Array:
        """The norm of each row of `A - left @ right`, free of cancellation between squares."""
        backend = self.backend

        def norms(block: Array, start: Any) -> Array:
            part = backend.slice(left, start, block.shape[-2], -2)
            return backend.norms(block - part @ right, -1)

        return self.map_rows(norms, right.shape[-2])

    def mixed_rows(self, indices: Array, mixer: Array) -> Array:
        """`mixer @ A[indices, :]`, with no second array of that size."""
        backend = self.backend
        *batch, count, _ = mixer.shape
        n = self.shape[-1]

        def piece(start: Any, length: int, out: Array) -> Array:
            part = self.rows_part(indices, start, length)
            return backend.set_product(out, 0, start, mixer, part)[0]

        size = backend.block_length((*batch, 1, count), least=1024)
        return backend.fold_blocks(piece, n, size, backend.zeros((*batch, count, n), self.dtype))

    def submatrix(self, indices: Array) -> Array:
        """The entries whose row and column are both in `indices`."""
        return self.backend.take_columns(self.rows(indices), indices).mT

    def probe(self, random: Random) -> tuple[Array, Array]:
        """For a random unit `x`, `|x (A - A^H)| / |x A|` and `|x A|`; NaN if A is not finite.

        A matrix whose entries are too dear to read in full may answer with zeros.
        """
        backend = self.backend
        x = random.normal((1, self.shape[-1]), backend.real_dtype(self.dtype))
        x = backend.cast(x / _length(x), self.dtype)
        image = self.premultiply(x)[..., 0, :]
        defect = image - backend.conj(self.T.premultiply(x)[..., 0, :])
        return _length(defect) / backend.nonzero(_length(image)), _length(image)

    def landmarks(self, indices: Array) -> Any:
        """What extends the rows at `indices` to new points; None if the matrix has no points."""
        return None

    def to_dense(self) -> Array:
        """The whole matrix as one array."""
        return self.row_block(0, self.shape[-2])

    def map_rows(self, function: Callable[[Array, Any], Array], least: int = 1) -> Array:
        """Join `function(block, start)` on the last axis, over blocks of `least` rows or more."""
        return self.backend.map_blocks(
            lambda start, length: function(self.row_block(start, length), start),
            self.shape[-2],
            self.backend.block_length(self.shape, least),
        )

    def require_memory(self, entries: int, what: str) -> None:
        """Raise `MemoryError` unless `entries` numbers for each batch item can fit."""
        backend = self.backend
        needed = entries * math.prod(self.shape[:-2]) * backend.item_bytes(self.dtype)
        available = backend.memory()
        if available is not None and needed > available:
            raise MemoryError(
                f"{what} would need {needed / 1e9:,.1f} GB, but the memory holds "
                f"{available / 1e9:,.1f} GB. Ask for a lower rank, or use single precision."
            )


def _length(vector: Array) -> Array:
    return backend_of(vector).scaled_norms(vector, -1)

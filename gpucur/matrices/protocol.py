"""The one interface through which algorithms read a matrix."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from gpucur.fused import as_divisor, conj
from gpucur.backends import Array, Backend, PyTree, Random, static
from gpucur.fused import scaled_norms, vector_norms
from gpucur.fused.sparse_product import SparseSketch, sparse_product
from gpucur.matrices.finite import require_finite
from gpucur.matrices.frame import WHOLE, Frame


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
    def exact_norms(self) -> bool:
        """False if `row_norms` and `residual_norms` are only estimates."""
        return True

    @property
    def mostly_zero(self) -> bool:
        """Whether a few rows and columns are likely to leave most of the others untouched."""
        return False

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
        return self.map_rows(lambda block, start: vector_norms(block, -1))

    def norm(self) -> Array:
        """The Frobenius norm. It is finite only if every entry is."""
        known = next(iter(self.norms.values())) if self.norms else self.row_norms()
        return self.backend.run(_length, known)

    def checked(self) -> Array:
        """Raise unless every entry is finite; if they are traced, return the flags.

        A matrix that is dear to read may put this off until it is first read.
        """
        return require_finite(self.norm())

    def exactly(self) -> "Matrix":
        """This matrix with `exact_norms`, whatever they cost."""
        return self

    def residual_norms(self, left: Array, right: Array) -> Array:
        """The norm of each row of `A - left @ right`, free of cancellation between squares."""
        backend = self.backend

        def norms(block: Array, start: Any) -> Array:
            part = backend.slice(left, start, block.shape[-2], -2)
            return vector_norms(block - part @ right, -1)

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

    def row_entries(self, index: int) -> tuple[Any, Any]:
        """The columns and values of one row's non-zero entries, on the host."""
        backend = self.backend
        row = backend.to_host(
            self.rows(backend.asarray([index], backend.default_dtype("indexing")))
        )
        places = np.flatnonzero(row)
        return places, row[0, places]

    def row_profile(self) -> tuple[Any, Any]:
        """Each row's largest magnitude, and its number of non-zero entries, on the host."""
        xp = self.backend.xp
        peaks = self.map_rows(lambda block, _: xp.max(xp.abs(block), axis=-1))
        counts = self.map_rows(lambda block, _: xp.count_nonzero(block, axis=-1))
        return self.backend.to_host(peaks), self.backend.to_host(counts)

    def column_chunks(self) -> tuple[int, ...] | None:
        """The sizes of the runs of columns that are stored together, if there are any."""
        return None

    def thumbnail(self, size: int) -> Any:
        """A real picture of at most `size` x `size` pixels, on the host."""
        backend, (m, n) = self.backend, self.shape
        rows, columns = (np.linspace(0, k - 1, min(k, size)).round().astype(int) for k in (m, n))
        picture = backend.to_host(self.rows(backend.asarray(rows)))[:, columns]
        return np.abs(picture) if backend.is_complex(self.dtype) else picture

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
        defect = image - conj(self.T.premultiply(x)[..., 0, :])
        return _length(defect) / as_divisor(_length(image)), _length(image)

    def landmarks(self, indices: Array) -> Any:
        """What extends the rows at `indices` to new points; None if the matrix has no points."""
        return None

    def remote(self) -> Any:
        """What `nystrom_remote` needs, if this is the kernel of points that stay on a cluster."""
        return None

    def to_dense(self) -> Array:
        """The whole matrix as one array."""
        return self.row_block(0, self.shape[-2])

    def whole(self, purpose: str, advice: str) -> Array:
        """`to_dense`, for a `purpose` that needs it, or a refusal that ends in `advice`."""
        self.require_memory(2 * self.shape[-2] * self.shape[-1], "A full factorisation")
        return self.to_dense()

    def trimmed(self, counts: tuple[int, int], columns: Array = None, rows: Array = None) -> Self:
        """Without empty columns and rows, if that saves work; `frame` tells where the rest were.

        At least `counts` of them stay, among them `columns` and `rows`.
        """
        return self

    def around(self, columns: Array, rows: Array = None) -> Self:
        """Only as much as holds the entries of these columns and rows, if that saves work.

        Without `rows`, it is all the rows in which the columns have entries.
        """
        return self

    def within(self, frame: Frame) -> tuple["Matrix", Frame, Any]:
        """A part that covers `frame`, where that lies in the part, and the norm of the rest."""
        return self, frame, 0.0

    def map_rows(self, function: Callable[[Array, Any], Array], least: int = 1) -> Array:
        """Join `function(block, start)` on the last axis, over blocks of `least` rows or more."""
        return self.backend.map_blocks(
            lambda start, length: function(self.row_block(start, length), start),
            self.shape[-2],
            self.backend.block_length(self.shape, least),
        )

    def fits(self, entries: int) -> bool:
        """Whether the memory can hold `entries` numbers for each batch item."""
        return self._bytes(entries) <= (self.backend.memory() or math.inf)

    def require_memory(self, entries: int, what: str) -> None:
        """Raise `MemoryError` unless it `fits`."""
        if not self.fits(entries):
            raise MemoryError(
                f"{what} would need {self._bytes(entries) / 1e9:,.1f} GB, but the memory holds "
                f"{(self.backend.memory() or 0) / 1e9:,.1f} GB. "
                "Ask for a lower rank, or use single precision."
            )

    def _bytes(self, entries: int) -> int:
        return entries * math.prod(self.shape[:-2]) * self.backend.item_bytes(self.dtype)


def _length(vector: Array) -> Array:
    return scaled_norms(vector, -1)

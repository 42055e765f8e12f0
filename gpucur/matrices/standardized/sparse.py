"""For a sparse matrix: another sparse one, plus the same row of offsets in every row.

A column's mean is large beside its deviation only if most of its entries are stored. Such a column
is stored whole and centred there. So the offsets are small, and cost the products no digits.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gpucur.backends import Array, Backend, backend_of
from gpucur.fused import abs2, as_divisor, at_least
from gpucur.fused.sparse_product import SparseSketch
from gpucur.matrices.frame import WHOLE
from gpucur.matrices.memory import whole
from gpucur.matrices.optional import for_one_call
from gpucur.matrices.protocol import Matrix, overrides
from gpucur.matrices.sparse import SparseMatrix
from gpucur.matrices.standardized.blocks import Change, Moments, changed_columns, column_moments


@dataclass(frozen=True, eq=False)
class OffsetMatrix(Matrix):
    """`inner + down[:, None] * across`. One of the two vectors is all ones."""

    inner: SparseMatrix
    down: Array
    across: Array

    @property
    def backend(self) -> Backend:
        return self.inner.backend

    @property
    def shape(self) -> tuple[int, ...]:
        return self.inner.shape

    @property
    def dtype(self) -> Any:
        return self.inner.dtype

    @property
    def T(self) -> Self:
        return super().T.changed(inner=self.inner.T, down=self.across, across=self.down)

    def rows(self, indices: Array) -> Array:
        return self.inner.rows(indices) + self.down[indices, None] * self.across

    def row_block(self, start: Any, length: int) -> Array:
        offsets = self.down[start : start + length, None] * self.across
        return self.inner.row_block(start, length) + offsets

    def rows_part(self, indices: Array, start: Any, length: int) -> Array:
        offsets = self.down[indices, None] * self.across[start : start + length]
        return self.inner.rows_part(indices, start, length) + offsets

    def diagonal(self) -> Array:
        size = min(self.shape)
        return self.inner.diagonal() + self.down[:size] * self.across[:size]

    def premultiply(self, X: Array) -> Array:
        product = self.inner.premultiply(X)
        product += (X @ self.down)[..., None] * self.across
        return product

    def sketch(self, S: SparseSketch) -> Array:
        return self.premultiply(S.to_dense(self.shape[-2], self.dtype))

    def measure_rows(self) -> Array:
        """Each stored entry's square takes the place of its offset's."""
        backend = self.backend
        entries = self.inner.entries()
        xp = backend.xp
        double = backend.double_dtype(self.dtype)
        peak = xp.max(xp.abs(self.down)) * xp.max(xp.abs(self.across))
        unit = as_divisor(xp.maximum(self.inner.norm(), peak)).astype(float)
        down = self.down.astype(double)
        across = self.across.astype(double)
        offsets = down[entries.row] * across[entries.col] / unit
        changes = abs2(entries.data / unit + offsets) - abs2(offsets)
        squares = _sums(entries.row, changes, len(down))
        scale = as_divisor(xp.max(xp.abs(across)))
        squares += abs2(down * (scale / unit)) * xp.sum(abs2(across / scale))
        return (at_least(squares, 0.0) ** 0.5 * unit).astype(backend.real_dtype(self.dtype))

    def residual_norms(self, left: Array, right: Array) -> Array:
        xp = self.backend.xp
        # The sparse matrix scales `right` by its largest entry, so the new row is of that size.
        scale = as_divisor(xp.max(xp.abs(right))) / as_divisor(xp.max(xp.abs(self.across)))
        left = xp.concat([left, -self.down[:, None] / scale], axis=-1)
        return self.inner.residual_norms(left, xp.concat([right, self.across[None, :] * scale]))

    @overrides(whole)
    def whole(self, purpose: str, advice: str) -> Array:
        return whole(self.inner, purpose, advice)

    @overrides(for_one_call)
    def _for_one_call(self) -> Self:
        """It owns its entries, which are never traced, so its norms stay true."""
        return self


@column_moments.register(SparseMatrix)  # type: ignore[attr-defined, untyped-decorator]
def _column_moments(A: SparseMatrix) -> Moments:
    backend = A.backend
    entries = A.entries()
    m, n = A.shape
    xp = backend.xp
    known = ~backend.xp.isnan(entries.data)
    values = entries.data[known].astype(backend.double_dtype(A.dtype))
    columns = entries.col[known]
    zeros = m - _sums(entries.col, None, n)
    count = zeros + _sums(columns, None, n)
    shares = 1 / as_divisor(count)
    centre = _sums(columns, values * shares[columns], n).astype(A.dtype)
    values = values - centre[columns]
    rest = (_sums(columns, values, n) - zeros * centre) * shares
    distances = xp.abs(values - rest[columns])
    offsets = xp.abs(centre + rest) * (zeros > 0)
    unit = as_divisor(_sums(columns, distances * shares[columns], n) + offsets)
    squares = _sums(columns, (distances / unit[columns]) ** 2, n) + zeros * (offsets / unit) ** 2
    deviation = (squares * shares) ** 0.5 * unit
    return Moments(*(x.astype(A.dtype) for x in (count, centre, rest, deviation)))


@changed_columns.register(SparseMatrix)  # type: ignore[attr-defined, untyped-decorator]
def _changed_columns(A: SparseMatrix, change: Change) -> Matrix:
    backend = A.backend
    entries = A.entries()
    m, n = A.shape
    xp = backend.xp
    full = 2 * _sums(entries.col, None, n) > m
    of_zero = change.applied(backend.zeros((n,), A.dtype), lambda x: x)
    offsets = xp.where(full, 0.0, of_zero)
    few = ~full[entries.col]
    rows = entries.row[few]
    columns = entries.col[few]
    values = change.applied(entries.data[few], lambda x: x[columns]) - offsets[columns]
    (dense,) = xp.nonzero(full)
    if len(dense):
        block = change.applied(A.T.rows(dense), lambda x: x[dense, None])
        rows = xp.concat([rows, xp.tile(backend.arange(m), (len(dense),))])
        columns = xp.concat([columns, xp.repeat(dense, m)])
        values = xp.concat([values, block.ravel()])
    inner = SparseMatrix.of(type(entries)((values, (rows, columns)), shape=(m, n)), A.dtype, WHOLE)
    ones = backend.zeros((m,), A.dtype) + 1
    return OffsetMatrix(inner, ones, offsets, frame=replace(A.frame, sparse=None))


def _sums(places: Array, values: Array | None, size: int) -> Array:
    """The sum of the `values` at each place, in double precision; or with None, their number."""
    backend = backend_of(places)
    if not len(places):
        return backend.zeros((size,), float)
    if values is not None and backend.is_complex(values.dtype):
        return _sums(places, values.real, size) + 1j * _sums(places, values.imag, size)
    return np.bincount(places, values, size).astype(float)

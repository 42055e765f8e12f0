"""Sparse matrices of SciPy and CuPy, through the part of their interface that the two share."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gpucur.backends import Array, Backend, backend_of
from gpucur.fused import abs2, adjoint, as_divisor, real_part, scaled_norms
from gpucur.fused.sparse_product import SparseSketch
from gpucur.matrices.frame import Frame
from gpucur.matrices.memory import whole
from gpucur.matrices.optional import row_entries, row_profile, thumbnail
from gpucur.matrices.protocol import Matrix, overrides
from gpucur.matrices.scaled import scaled
from gpucur.matrices.sparsity import around, mostly_zero, trimmed, within


@dataclass(frozen=True, eq=False)
class SparseMatrix(Matrix):
    """A matrix in canonical CSR form, with no stored zeros. Only thin parts are made dense."""

    #: The CSR form for each value of `transposed`, once made. Shared with the transpose.
    forms: dict[bool, Any]

    @staticmethod
    def of(A: Any, dtype: Any, frame: Frame) -> "SparseMatrix":
        """From any format. Duplicates add up in A's own dtype, as in `A.toarray()`."""
        truth = A.dtype == np.bool_  # CuPy can do next to nothing with booleans.
        csr = A.astype(dtype).tocsr() if truth else A.tocsr(copy=True)
        csr.sum_duplicates()
        csr = _without_zeros(csr if csr.dtype == dtype else csr.astype(dtype))
        csr.data = backend_of(csr.data).xp.sign(csr.data) if truth else csr.data
        return SparseMatrix({False: csr}, frame=replace(frame, sparse=type(csr)))

    @property
    def backend(self) -> Backend:
        return backend_of(self._any.data)

    @property
    def shape(self) -> tuple[int, ...]:
        m, n = self.forms[False].shape
        return (n, m) if self.transposed else (m, n)

    @property
    def dtype(self) -> Any:
        return self._any.dtype

    @overrides(mostly_zero)
    def mostly_zero(self) -> bool:
        return True

    def rows(self, indices: Array) -> Array:
        return self._csr[indices].toarray()

    def row_block(self, start: Any, length: int) -> Array:
        return self._csr[start : start + length].toarray()

    def rows_part(self, indices: Array, start: Any, length: int) -> Array:
        return self._csr[indices][:, start : start + length].toarray()

    def submatrix(self, indices: Array) -> Array:
        return self._csr[indices][:, indices].toarray()

    def diagonal(self) -> Array:
        return self._any.diagonal()

    def entries(self) -> Any:
        """In COO form, which may share its arrays with this matrix."""
        return self._csr.tocoo(copy=False)

    def premultiply(self, X: Array) -> Array:
        return (self.T._csr @ X.mT).mT

    def sketch(self, S: SparseSketch) -> Array:
        return self.premultiply(S.to_dense(self.shape[-2], self.dtype))

    def measure_rows(self) -> Array:
        backend, csr, unit = self.backend, self._csr, self._unit
        squares = type(csr)((abs2(csr.data / unit), csr.indices, csr.indptr), csr.shape)
        return backend.xp.sqrt(squares @ (backend.zeros(csr.shape[1:], squares.dtype) + 1)) * unit

    def residual_norms(self, left: Array, right: Array) -> Array:
        # Expanding the square costs no more than a product. Where that cancels so much that it
        # matters to the total, rows are made dense, a block at a time.
        backend = self.backend
        xp = backend.xp
        unit = self._unit
        eps = backend.eps(xp.result_type(self.dtype, left.dtype))
        eps = max(eps, backend.eps(self.dtype))
        peak = as_divisor(xp.max(xp.abs(right)))
        P = left * (peak / unit)
        Q = right / peak
        gram = Q @ adjoint(Q)
        energies = (self.row_norms() / unit) ** 2
        mixed = P @ gram - (2 / unit) * (self._csr @ adjoint(Q))
        squares = energies + real_part(xp.vecdot(P, mixed))
        sizes = energies + abs2(P) @ real_part(backend.diagonal(gram))
        norms = xp.sqrt(xp.where(squares < 8 * eps * sizes, 0.0, squares)) * unit
        if not xp.sum(squares) < 30 * math.sqrt(eps) * xp.sum(sizes):
            return norms
        (doubtful,) = xp.nonzero(squares < 30 * math.sqrt(eps) * sizes)
        size = backend.serial.block_length(self.shape, least=32)
        for start in range(0, doubtful.shape[0], size):
            some = doubtful[start : start + size]
            norms[some] = scaled_norms(self.rows(some) - left[some] @ right, -1)
        return norms

    @overrides(scaled)
    def scaled(self, down: Array, across: Array) -> Self:
        entries = self._csr.tocoo(copy=True)
        entries.data = entries.data * down[entries.row] * across[entries.col]
        return self.changed(forms={False: entries.tocsr()}, transposed=False, norms={})

    @overrides(row_entries)
    def row_entries(self, index: int) -> tuple[Any, Any]:
        csr = self._csr
        to_host = self.backend.to_host
        start, stop = to_host(csr.indptr[index : index + 2])
        return to_host(csr.indices[start:stop]), to_host(csr.data[start:stop])

    @overrides(row_profile)
    def row_profile(self) -> tuple[Any, Any]:
        starts, values = map(self.backend.to_host, (self._csr.indptr, self._csr.data))
        counts = np.diff(starts)
        peaks = np.zeros(self.shape[-2])
        if len(values):
            peaks[counts > 0] = np.maximum.reduceat(np.abs(values), starts[:-1][counts > 0])
        return peaks, counts

    @overrides(thumbnail)
    def thumbnail(self, size: int) -> Any:
        m, n = self.shape
        entries = self._csr.tocoo()
        i, j, values = map(self.backend.to_host, (entries.row, entries.col, entries.data))
        picture = np.zeros((min(m, size), min(n, size)))
        pixels = (
            i.astype(np.int64) * len(picture) // m,
            j.astype(np.int64) * picture.shape[1] // n,
        )
        np.maximum.at(picture, pixels, np.abs(values))
        return picture

    @overrides(whole)
    def whole(self, purpose: str, advice: str) -> Array:
        raise ValueError(f"{purpose} would make the sparse A dense. {advice}, or pass A.toarray().")

    @overrides(trimmed)
    def trimmed(self, counts: tuple[int, int], columns: Array = None, rows: Array = None) -> Self:
        def kept(side: SparseMatrix, count: int, given: Array) -> Any:
            flags = np.diff(self.backend.to_host(side._csr.indptr)) > 0
            if given is not None:
                flags[self.backend.to_host(given)] = True
            missing = max(0, count - np.count_nonzero(flags))
            flags[np.flatnonzero(~flags[:count])[:missing]] = True
            return np.flatnonzero(flags)

        return self._part(kept(self, counts[1], rows), kept(self.T, counts[0], columns))

    @overrides(around)
    def around(self, columns: Array, rows: Array = None) -> Self:
        def support(side: SparseMatrix, indices: Array, own: Array) -> Any:
            places = self.backend.to_host(side._csr[indices].indices)
            # Never fewer than the indices, so that the bases have a vector for each.
            spare = np.arange(min(indices.shape[-1], side.shape[-1]) if own is None else 0)
            return np.union1d(places, spare if own is None else self.backend.to_host(own))

        down = support(self.T, columns, rows)
        return self._part(
            down, support(self, self.backend.asarray(down) if rows is None else rows, columns)
        )

    @overrides(within)
    def within(self, frame: Frame) -> tuple[Matrix, Frame, Any]:
        backend, csr = self.backend, self._csr
        places, inside = [], []
        for axis, size in zip((frame.rows, frame.columns), self.shape, strict=True):
            places.append(np.arange(size) if axis.places is None else axis.places)
            inside.append(backend.asarray(np.isin(np.arange(size), places[-1], kind="table")))
        entries = csr.tocoo()
        rest = backend.xp.where(inside[0][entries.row] & inside[1][entries.col], 0.0, entries.data)
        length = scaled_norms(rest, -1) if csr.nnz else 0.0
        return self._part(*places), Frame(), length

    def _part(self, rows: Any, columns: Any) -> Self:
        """The submatrix at these ascending places."""
        m, n = self.shape
        if (len(rows), len(columns)) == (m, n):
            return self
        csr = self._csr[self.backend.asarray(rows)][:, self.backend.asarray(columns)]
        down = self.frame.rows.narrowed(rows, m)
        across = self.frame.columns.narrowed(columns, n)
        frame = replace(self.frame, rows=down, columns=across)
        return self.changed(forms={False: csr}, transposed=False, norms={}, frame=frame)

    @property
    def _any(self) -> Any:
        return self.forms[False]

    @property
    def _csr(self) -> Any:
        if self.transposed not in self.forms:
            self.forms[True] = self._any.T.tocsr()
        return self.forms[self.transposed]

    @property
    def _unit(self) -> Array:
        """The largest magnitude, which keeps squares in range."""
        xp = self.backend.xp
        values = self._any.data
        return as_divisor(xp.max(xp.abs(values))) if values.shape[0] else 1.0


def _without_zeros(csr: Any) -> Any:
    """Not by `eliminate_zeros`, which in CuPy was reported to drop negative entries."""
    xp = backend_of(csr.data).xp
    kept = csr.data != 0
    if kept.all():
        return csr
    before = xp.cumulative_sum(kept, dtype=csr.indptr.dtype, include_initial=True)
    return type(csr)((csr.data[kept], csr.indices[kept], before[csr.indptr]), csr.shape)

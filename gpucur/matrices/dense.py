"""Matrices whose entries are in an array."""

import contextlib
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucur.backends import NUMPY, Array, Backend, Workers, backend_of, static
from gpucur.fused import scaled_norms, vector_norms
from gpucur.fused.sparse_product import SparseSketch, sparse_product
from gpucur.fused.thin_product import thin_product
from gpucur.matrices.optional import is_one_array, own_threads, premultiply_coarsely
from gpucur.matrices.protocol import Matrix, overrides, workers
from gpucur.matrices.scaled import ScaledMatrix, scaled_row_norms


@dataclass(frozen=True, eq=False)
class DenseMatrix(Matrix):
    """An array that its library can multiply as it is."""

    array: Array

    @property
    def backend(self) -> Backend:
        return backend_of(self.array)

    @property
    def shape(self) -> tuple[int, ...]:
        *batch, m, n = self.array.shape
        return (*batch, n, m) if self.transposed else (*batch, m, n)

    @property
    def dtype(self) -> Any:
        return self.array.dtype

    def rows(self, indices: Array) -> Array:
        take = self.backend.take_columns if self.transposed else self.backend.take_rows
        return take(self.array, indices)

    def row_block(self, start: Any, length: int) -> Array:
        if self.transposed:
            return self.backend.slice(self.array, start, length, -1).mT
        return self.backend.slice(self.array, start, length, -2)

    def premultiply(self, X: Array) -> Array:
        return thin_product(self.array, X, self.transposed)

    @overrides(premultiply_coarsely)
    def premultiply_coarsely(self, X: Array, other: Any) -> tuple[Array, Any]:
        product = thin_product(self.array, X, self.transposed, self.norm())
        return product, lambda: self.premultiply(other())

    @overrides(is_one_array)
    def _is_one_array(self) -> bool:
        return True

    @overrides(own_threads)
    def own_threads(self, count: int) -> AbstractContextManager[Any]:
        # Passes over the array must outweigh the small factorisations, which then get one thread.
        m, n = self.shape[-2:]
        if self.array.ndim > 2 or m * n < 2**23 or 16 * count > min(m, n):
            return contextlib.nullcontext()
        return self.backend.parallel.in_place_of_blas()

    def sketch(self, S: SparseSketch) -> Array:
        return sparse_product(self.array, self.transposed, S)

    def rows_part(self, indices: Array, start: Any, length: int) -> Array:
        part = self.backend.slice(self.array, start, length, -2 if self.transposed else -1)
        return self.changed(array=part).rows(indices)

    def diagonal(self) -> Array:
        return self.backend.diagonal(self.array)

    @overrides(workers)
    def workers(self) -> Workers:
        return self.backend.parallel

    def measure_rows(self) -> Array:
        return vector_norms(self.array, -2 if self.transposed else -1)

    @overrides(scaled_row_norms)
    def _scaled_row_norms(
        self, down: Array, across: Array, left: Array = None, right: Array = None
    ) -> Array:
        if left is not None:
            return Matrix.residual_norms(ScaledMatrix(self, down, across), left, right)
        backend, (own, other) = self.backend, (-1, -2) if self.transposed else (-2, -1)

        def norms(start: Any, length: int) -> Array:
            """Of a block as it is stored, with no transpose."""
            part = backend.xp.expand_dims(backend.slice(down, start, length, -1), axis=other)
            block = backend.slice(self.array, start, length, own) * part
            return scaled_norms(block * backend.xp.expand_dims(across, axis=own), other)

        team = backend.parallel
        return team.map_blocks(norms, self.shape[-2], team.block_length(self.shape))


@dataclass(frozen=True, eq=False)
class ConvertedMatrix(Matrix):
    """A NumPy array whose dtype or strides BLAS cannot take, converted a block at a time."""

    source: Array
    target: Any = static()

    @property
    def backend(self) -> Backend:
        return NUMPY

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._view.shape)

    @property
    def dtype(self) -> Any:
        return self.target

    def rows(self, indices: Array) -> Array:
        return np.asarray(NUMPY.take_rows(self._view, indices), self.target)

    def row_block(self, start: Any, length: int) -> Array:
        return np.array(self._view[..., start : start + length, :], self.target)

    def rows_part(self, indices: Array, start: Any, length: int) -> Array:
        part = self._view[..., start : start + length]
        return np.asarray(NUMPY.take_rows(part, indices), self.target)

    def diagonal(self) -> Array:
        return np.asarray(NUMPY.diagonal(self.source), self.target)

    @property
    def _view(self) -> Array:
        return self.source.mT if self.transposed else self.source

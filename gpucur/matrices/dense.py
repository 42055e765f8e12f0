"""Matrices whose entries are in an array."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpucur.backends import NUMPY, Array, Backend, backend_of, static
from gpucur.matrices.protocol import Matrix, SparseSketch


@dataclass(frozen=True, eq=False)
class DenseMatrix(Matrix):
    """An array that its library can multiply as it is."""

    array: Array
    #: A flag, because JAX has no views: transposing the array could copy it.
    transposed: bool = static(default=False)
    #: Norms along each axis of `array`, once computed. Shared with the transpose.
    norms: dict[int, Array] = field(default_factory=dict)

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

    @property
    def T(self) -> Matrix:
        return DenseMatrix(self.array, not self.transposed, self.norms)

    def rows(self, indices: Array) -> Array:
        take = self.backend.take_columns if self.transposed else self.backend.take_rows
        return take(self.array, indices)

    def row_block(self, start: Any, length: int) -> Array:
        if self.transposed:
            return self.backend.slice(self.array, start, length, -1).mT
        return self.backend.slice(self.array, start, length, -2)

    def premultiply(self, X: Array) -> Array:
        return X @ (self.array.mT if self.transposed else self.array)

    def sketch(self, S: SparseSketch) -> Array:
        return self.backend.sparse_product(self.array, self.transposed, *S)

    def row_norms(self) -> Array:
        axis = -2 if self.transposed else -1
        if axis not in self.norms:
            self.norms[axis] = self.backend.run(_norms, self.array, axis=axis)
        return self.norms[axis]

    def norm(self) -> Array:
        known = next(iter(self.norms.values())) if self.norms else self.row_norms()
        return self.backend.scaled_norms(known, -1)


def _norms(array: Array, axis: int) -> Array:
    return backend_of(array).norms(array, axis)


@dataclass(frozen=True, eq=False)
class ConvertedMatrix(Matrix):
    """A NumPy array whose dtype or strides BLAS cannot take, converted a block at a time."""

    array: Array
    target: Any = static()

    @property
    def backend(self) -> Backend:
        return NUMPY

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape)

    @property
    def dtype(self) -> Any:
        return self.target

    @property
    def T(self) -> Matrix:
        return ConvertedMatrix(self.array.mT, self.target)

    def rows(self, indices: Array) -> Array:
        return np.asarray(NUMPY.take_rows(self.array, indices), self.target)

    def row_block(self, start: Any, length: int) -> Array:
        return np.array(self.array[..., start : start + length, :], self.target)

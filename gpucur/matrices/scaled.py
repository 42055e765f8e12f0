"""Another matrix, with each row and column multiplied by a number."""

from dataclasses import dataclass
from typing import Any, Self

from gpucur.backends import Array, Backend, Workers
from gpucur.fused import at_most
from gpucur.fused.sparse_product import SparseSketch
from gpucur.matrices.protocol import Matrix, overridable, overrides, workers


@dataclass(frozen=True, eq=False)
class ScaledMatrix(Matrix):
    """`diag(down) @ inner @ diag(across)`, for real vectors with the batch axes."""

    inner: Matrix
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
        return _scale_block(
            self.inner.rows(indices), self.backend.take(self.down, indices), self.across
        )

    def row_block(self, start: Any, length: int) -> Array:
        down = self.backend.slice(self.down, start, length, -1)
        return _scale_block(self.inner.row_block(start, length), down, self.across)

    def rows_part(self, indices: Array, start: Any, length: int) -> Array:
        down = self.backend.take(self.down, indices)
        across = self.backend.slice(self.across, start, length, -1)
        return _scale_block(self.inner.rows_part(indices, start, length), down, across)

    def submatrix(self, indices: Array) -> Array:
        down, across = (self.backend.take(x, indices) for x in (self.down, self.across))
        return _scale_block(self.inner.submatrix(indices), down, across)

    @overrides(workers)
    def _workers(self) -> Workers:
        return workers(self.inner)

    def diagonal(self) -> Array:
        size = min(self.shape[-2:])
        return self.inner.diagonal() * self.down[..., :size] * self.across[..., :size]

    def premultiply(self, X: Array) -> Array:
        return self.inner.premultiply(X * self.down[..., None, :]) * self.across[..., None, :]

    def measure_rows(self) -> Array:
        return scaled_row_norms(self.inner, self.down, self.across)

    def residual_norms(self, left: Array, right: Array) -> Array:
        return scaled_row_norms(self.inner, self.down, self.across, left, right)

    def sketch(self, S: SparseSketch) -> Array:
        if len(self.shape) > 2:
            return self.premultiply(S.to_dense(self.shape[-2], self.dtype))
        xp = self.backend.xp
        sources = xp.reshape(at_most(S.sources, self.shape[-2] - 1), (-1,))
        weights = S.weights * xp.reshape(xp.take(self.down, sources), S.sources.shape)
        return self.inner.sketch(S._replace(weights=weights)) * self.across


@overridable
def scaled(A: Matrix, down: Array, across: Array) -> Matrix:
    """`diag(down) @ A @ diag(across)`, with no copy of a dense A."""
    return ScaledMatrix(A, down, across, frame=A.frame)


@overridable
def scaled_row_norms(
    A: Matrix, down: Array, across: Array, left: Array = None, right: Array = None
) -> Array:
    """Of the scaled matrix, less `left @ right` if those are given."""
    view = ScaledMatrix(A, down, across)
    return Matrix.measure_rows(view) if left is None else Matrix.residual_norms(view, left, right)


def _scale_block(X: Array, down: Array, across: Array) -> Array:
    return X * down[..., None] * across[..., None, :]

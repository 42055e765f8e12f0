"""The product of a sparse sketch with a dense array."""

from typing import Any, NamedTuple

from gpucur.backends import Array, backend_of
from gpucur.fused.dispatch import fused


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

    def to_dense(self, m: int, dtype: Any) -> Array:
        """As an array of `m` columns."""
        backend, (_, turns, size) = backend_of(self.weights), self.sources.shape
        xp, mix = backend.xp, backend.eye(size, dtype) if self.mix is None else self.mix
        targets = xp.argsort(self.sources, axis=-1, stable=False)
        weights = backend.cast(backend.take(self.weights, targets), dtype)
        return sum(
            xp.take(mix, xp.reshape(targets[:, turn, :], (-1,))[:m], axis=1)
            * xp.reshape(weights[:, turn, :], (-1,))[:m]
            for turn in range(turns)
        )


@fused
def sparse_product(X: Array, transposed: bool, S: SparseSketch) -> Array:
    """`S @ X`, or `S @ X.T`."""
    X = X.mT if transposed else X
    return S.to_dense(X.shape[-2], X.dtype) @ X

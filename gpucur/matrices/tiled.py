"""Matrices that are dear to read, and are read in passes over a grid of tiles."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import is_cupy_array

from gpucur.backends import NUMPY, Array, Backend, backend_of, on_device_of, on_host, static
from gpucur.fused import vector_norms
from gpucur.fused.sparse_product import SparseSketch
from gpucur.matrices.finite import checked_entries, require_finite
from gpucur.matrices.optional import premultiply_and_maybe, row_profile
from gpucur.matrices.protocol import Matrix, overrides
from gpucur.matrices.scaled import scaled_row_norms


class Output(NamedTuple):
    """How one result of a pass is put together from the tiles' pieces."""

    #: Whether the last axis of a piece runs along the tile's columns, or else its rows.
    by_column: bool
    #: Merges the pieces of two tiles that share those columns or rows, in order. None stacks them.
    merge: Callable[[Array, Array], Array] | None


class Job(NamedTuple):
    """One pass. `work(tile, *down, *across)` gives a piece for each output.

    The last axes of `down` and `across` run along the rows and columns, and are cut to each tile.
    """

    work: Callable[..., tuple[Array, ...]]
    outputs: tuple[Output, ...]
    down: tuple[Array, ...] = ()
    across: tuple[Array, ...] = ()
    #: The ascending rows to read, if not all.
    rows: Any = None


class Strip(NamedTuple):
    """Consecutive rows or columns that share their tiles."""

    number: int
    extent: slice
    #: Those to read, counted from the start of the strip; None for all.
    wanted: Any = None

    def cut(self, X: Array) -> Array:
        """The part of X's last axis that goes with those."""
        return X[..., self.extent] if self.wanted is None else X[..., self.extent][..., self.wanted]


@dataclass(frozen=True, eq=False)
class TiledMatrix(Matrix):
    """The protocol as jobs. A subclass says where the tiles' edges are, and runs the jobs."""

    source: Any
    target: Any = static()
    #: The last rows gathered, because Nystrom asks for them a piece at a time.
    recent: dict[Any, Array] = field(default_factory=dict, kw_only=True)

    @staticmethod
    def prepare(source: Any, name: str) -> Any:
        """`source`, checked and in the form that this kind reads."""
        return source

    @abstractmethod
    def edges(self) -> tuple[Any, Any]:
        """Where the tiles of the source begin and end, down and across."""

    @abstractmethod
    def run(self, job: Job) -> list[Array]:
        """The job's outputs. If a read fails, its error is raised."""

    @property
    def backend(self) -> Backend:
        return NUMPY

    @property
    def shape(self) -> tuple[int, ...]:
        *batch, m, n = map(int, self.source.shape)
        return (*batch, n, m) if self.transposed else (*batch, m, n)

    @property
    def dtype(self) -> Any:
        return self.target

    def rows(self, indices: Array) -> Array:
        distinct, places = np.unique(indices, return_inverse=True)
        block = self._gather_rows(distinct)
        return block if np.array_equal(indices, distinct) else NUMPY.take_rows(block, places)

    def row_block(self, start: Any, length: int) -> Array:
        return self._gather_rows(np.arange(start, start + length))

    def rows_part(self, indices: Array, start: Any, length: int) -> Array:
        key = self.transposed, indices.tobytes()
        if key not in self.recent:
            self.recent.clear()
            self.recent[key] = self.rows(indices)
        return self.recent[key][..., start : start + length]

    def diagonal(self) -> Array:
        m, n = self.shape[-2:]
        job = Job(_diagonal, (Output(False, np.add),), (np.arange(m),), (np.arange(n),))
        return self.run(job)[0][..., : min(m, n)]

    def premultiply(self, X: Array) -> Array:
        if self.norms:
            return self.run(Job(_product, _PRODUCT, (X,)))[0]
        product, *norms = self.run(Job(_product_and_norms, _PRODUCT + _NORMS, (X,)))
        self._remember(norms)
        return product

    @overrides(premultiply_and_maybe)
    def premultiply_and_maybe(
        self, X: Array, other: Callable[[], Array]
    ) -> tuple[Array, Callable[[], Array]]:
        Y = other()
        count = X.shape[-2]
        Y = np.broadcast_to(Y, (*X.shape[:-2], *Y.shape[-2:]))
        both = self.premultiply(np.concatenate([X, Y], axis=-2))
        return both[..., :count, :], lambda: both[..., count:, :]

    def sketch(self, S: SparseSketch) -> Array:
        return self.premultiply(S.to_dense(self.shape[-2], self.dtype))

    def measure_rows(self) -> Array:
        self._remember(self.run(Job(_norms, _NORMS)))
        return self.norms[self.transposed]

    def residual_norms(self, left: Array, right: Array) -> Array:
        return self.run(Job(_residual_norms, _NORMS[:1], (left.mT,), (right,)))[0]

    @overrides(scaled_row_norms)
    def scaled_row_norms(
        self, down: Array, across: Array, left: Array = None, right: Array = None
    ) -> Array:
        if left is None:
            left = 0 * down[..., None]
            right = 0 * across[..., None, :]
        return self.run(Job(_scaled_norms, _NORMS[:1], (down, left.mT), (across, right)))[0]

    @overrides(row_profile)
    def row_profile(self) -> tuple[Any, Any]:
        peaks, counts = self.run(Job(_profile, (Output(False, np.maximum), Output(False, np.add))))
        return peaks, counts

    @overrides(checked_entries)
    def checked_entries(self) -> Array:
        # Every gather checks what it read, and the first product checks everything.
        return require_finite(self.norm()) if self.norms else np.ones(self.shape[:-2], bool)

    def strips(self, job: Job) -> tuple[list[Strip], list[Strip]]:
        """The rows and columns of the grid that `job` needs."""
        down, across = self.edges()[:: -1 if self.transposed else 1]
        return list(_strips(down, job.rows)), list(_strips(across, None))

    def _gather_rows(self, rows: Any) -> Array:
        return self.run(Job(_itself, (Output(True, None),), rows=rows))[0]

    def _remember(self, norms: list[Array]) -> None:
        self.norms[self.transposed], self.norms[not self.transposed] = norms
        require_finite(self.norm())


def run_on_tile(
    work: Callable[..., tuple[Array, ...]], dtype: Any, transposed: bool, tile: Any, *parts: Array
) -> tuple[Array, ...]:
    """`work` on a tile as the source gave it, and on its device. The pieces come to the host."""
    if isinstance(tile, np.ma.MaskedArray) and np.ma.is_masked(tile):
        raise ValueError("A has masked values. Fill them first.")
    tile = tile if is_cupy_array(tile) else np.asarray(tile)
    with backend_of(tile).context():
        tile = tile.astype(dtype, copy=False)
        return tuple(map(on_host, on_device_of(tile.mT if transposed else tile, work, *parts)))


def join_pieces(lines: list[list[Array]]) -> Array:
    """A new array, from the stack of pieces for each strip along its last axis."""
    if len(lines) == 1 and lines[0][0].ndim > 1:
        return np.concatenate(lines[0], axis=-2)
    stacks = [line[0] if len(line) == 1 else np.concatenate(line, axis=-2) for line in lines]
    return np.concatenate(stacks, axis=-1)


def _strips(edges: Any, wanted: Any) -> Iterator[Strip]:
    cuts = edges if wanted is None else np.searchsorted(wanted, edges)
    for number in np.flatnonzero(np.diff(cuts)).tolist():
        start, stop = int(edges[number]), int(edges[number + 1])
        some = None if wanted is None else wanted[cuts[number] : cuts[number + 1]] - start
        everything = some is None or len(some) == stop - start
        yield Strip(number, slice(start, stop), None if everything else some)


def _itself(tile: Array) -> tuple[Array]:
    if not abs(tile.sum()) < np.inf:
        require_finite(vector_norms(tile, -1))
    return (tile,)


def _diagonal(tile: Array, rows: Array, columns: Array) -> tuple[Array]:
    values = backend_of(tile).zeros(tile.shape[:-1], tile.dtype)
    places = np.flatnonzero((rows >= columns[0]) & (rows <= columns[-1]))
    values[..., places] = tile[..., places, rows[places] - columns[0]]
    return (values,)


def _product(tile: Array, X: Array) -> tuple[Array]:
    return (X @ tile,)


def _norms(tile: Array) -> tuple[Array, ...]:
    return vector_norms(tile, -1), vector_norms(tile, -2)


def _scaled_norms(
    tile: Array, down: Array, left: Array, across: Array, right: Array
) -> tuple[Array]:
    return _residual_norms(tile * down[..., None] * across[..., None, :], left, right)


def _product_and_norms(tile: Array, X: Array) -> tuple[Array, ...]:
    return X @ tile, *_norms(tile)


def _residual_norms(tile: Array, left: Array, right: Array) -> tuple[Array]:
    if tile.strides[-1] > tile.strides[-2]:  # Subtract in the tile's own order.
        return (vector_norms(tile.mT - right.mT @ left, -2),)
    return (vector_norms(tile - left.mT @ right, -1),)


def _profile(tile: Array) -> tuple[Array, Array]:
    return np.abs(tile).max(axis=-1), np.count_nonzero(tile, axis=-1)


_PRODUCT = (Output(True, np.add),)
_NORMS = (Output(False, np.hypot), Output(True, np.hypot))

"""A division of a matrix's columns into blocks, and random draws of those blocks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucur import arguments
from gpucur.backends import Array, PyTree, Random, backend_of, is_array, static
from gpucur.linalg.sampling import chances, draw, unbiased_scales
from gpucur.linalg.span import Picks
from gpucur.matrices import Matrix
from gpucur.matrices.optional import column_chunks


@dataclass(frozen=True, eq=False)
class Blocks(PyTree):
    """Disjoint groups of columns."""

    #: One row for each block: its columns, and then -1 if it is shorter than the longest.
    table: Array
    equal: bool = static()

    @staticmethod
    def of(A: Matrix, block_size: Any, blocks: Any) -> "Blocks":
        """From the public arguments; with neither, the matrix's own chunks."""
        n = A.shape[-1]
        if block_size is not None and blocks is not None:
            raise ValueError("block_size and blocks both define the blocks. Pass only one.")
        if block_size is not None:
            size = min(arguments.integer("block_size", block_size), n)
            table = np.arange(-(-n // size) * size).reshape(-1, size)
            table[table >= n] = -1
        elif blocks is None and (blocks := column_chunks(A)) is None:
            raise ValueError("This matrix has no chunks of its own. Pass block_size or blocks.")
        else:
            table = _table(_groups(blocks, n))
        index = A.backend.default_dtype("indexing")
        return Blocks(A.backend.asarray(table, index), bool(table.min() >= 0))

    @property
    def count(self) -> int:
        return int(self.table.shape[0])

    def split(self, V: Array) -> Array:
        """The columns of `V` by block, padded with zeros: shape (..., blocks, rows, size)."""
        xp = backend_of(V).xp
        parts = xp.take(V, xp.reshape(xp.abs(self.table), (-1,)), axis=V.ndim - 1)
        parts = xp.where(
            self.table >= 0, xp.reshape(parts, (*V.shape[:-1], *self.table.shape)), 0.0
        )
        return xp.moveaxis(parts, -2, -3)

    def sums(self, values: Array) -> Array:
        """The sum of a vector's entries in each block."""
        return backend_of(values).xp.sum(self.split(values[..., None, :]), axis=(-2, -1))

    def drawn(self, scores: Array, random: Random, count: int, replace: bool) -> Picks:
        """Blocks, drawn by the sums of their columns' `scores`, and scaled to remove the bias."""
        backend = backend_of(scores)
        p = chances(backend, self.sums(scores))
        numbers = backend.xp.sort(draw(backend, p, count, random, replace), axis=-1)
        return Picks(numbers, scales=unbiased_scales(backend, p, numbers))

    def columns(self, chosen: Picks) -> Picks:
        """The columns of the `chosen` blocks, each with its block's scale."""
        backend = backend_of(self.table)
        xp, batch = backend.xp, chosen.indices.shape[:-1]
        members = xp.take(self.table, xp.reshape(chosen.indices, (-1,)), axis=0)
        indices, scales = xp.reshape(members, (*batch, -1)), chosen.scales
        if scales is not None:
            scales = xp.broadcast_to(scales[..., None], (*scales.shape, self.table.shape[1]))
            scales = xp.reshape(scales, (*batch, -1))
        if self.equal:
            return Picks(indices, scales=scales)
        if batch or backend.is_traced(indices):
            raise ValueError(
                "The blocks differ in size, so the result's shape depends on the choice, which "
                "jit and batches do not allow. Pass a block_size that divides the axis."
            )
        real = indices >= 0
        return Picks(indices[real], scales=None if scales is None else scales[real])


def _groups(blocks: Any, n: int) -> list[Any]:
    """From a list of sizes, or of slices and lists of indices."""
    advice = "Pass the sizes of consecutive blocks, or a list of indices for each."
    blocks = backend_of(blocks).to_host(blocks) if is_array(blocks) else blocks
    if isinstance(blocks, str) or not np.iterable(blocks) or not (items := list(blocks)):
        raise TypeError(f"blocks is {blocks!r}. {advice}")
    if all(isinstance(item, int | np.integer) for item in items):
        if min(items) < 1 or sum(items) != n:
            raise ValueError(f"The sizes in blocks must be positive and add up to {n}. {advice}")
        return np.split(np.arange(n), np.cumsum(items)[:-1])
    groups = []
    for item in items:
        item = backend_of(item).to_host(item) if is_array(item) else item
        group = np.asarray(range(n)[item] if isinstance(item, slice) else item)
        if group.ndim != 1 or group.dtype.kind not in "iu" or not len(group):
            raise ValueError(f"blocks holds {item!r}, which is no list of indices. {advice}")
        if group.min() < 0 or group.max() >= n:
            raise ValueError(f"blocks holds an index out of range. Pass indices from 0 to {n - 1}.")
        groups.append(group.astype(np.intp))
    if np.bincount(np.concatenate(groups)).max() > 1:
        raise ValueError("blocks holds an index twice. Pass blocks that do not overlap.")
    return groups


def _table(groups: list[Any]) -> Any:
    sizes = np.array([len(group) for group in groups])
    table = np.full((len(groups), sizes.max()), -1)
    table[np.arange(sizes.max()) < sizes[:, None]] = np.concatenate(groups)
    return table

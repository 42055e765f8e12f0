"""Arrays on disk, read one tile at a time: memory maps, HDF5 datasets and Zarr arrays."""

import itertools
import math
import mmap
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucur.backends import Array, progress
from gpucur.matrices.optional import column_chunks
from gpucur.matrices.protocol import overrides
from gpucur.matrices.tiled import Job, Strip, TiledMatrix, join_pieces, run_on_tile

#: Entries in a tile, unless one of the source's chunks has more.
TILE_ENTRIES = 2**23
#: With fewer rows in a tile, adding up the products would cost as much as forming them.
_LEAST_HEIGHT = 256


@dataclass(frozen=True, eq=False)
class StreamedMatrix(TiledMatrix):
    """Any source with a shape and a dtype that gives NumPy arrays when it is indexed."""

    def edges(self) -> tuple[Any, Any]:
        *batch, m, n = self.source.shape
        unit = self._chunk or (1, 1)
        by_columns = isinstance(self.source, np.ndarray) and np.isfortran(self.source)
        order = slice(None, None, -1 if by_columns else 1)
        slow, fast = (m, n)[order]
        slow_unit, fast_unit = unit[order]
        entries = max(1, TILE_ENTRIES // math.prod(batch))
        width = _round_down(entries // min(slow, max(slow_unit, _LEAST_HEIGHT)), fast_unit)
        height = _round_down(entries // min(width, fast), slow_unit)
        down, across = (
            np.append(np.arange(0, size, step), size)
            for size, step in ((slow, height), (fast, width))
        )
        return (across, down) if by_columns else (down, across)

    @overrides(column_chunks)
    def column_chunks(self) -> tuple[int, ...] | None:
        if self._chunk is None:
            return None
        n = self.shape[-1]
        size = self._chunk[not self.transposed]
        return tuple(min(size, n - start) for start in range(0, n, size))

    def run(self, job: Job) -> list[Array]:
        pairs = list(itertools.product(*self.strips(job)))
        merged: list[dict[int, list[Array]]] = [{} for _ in job.outputs]
        for rows, columns in progress.counted(pairs, "tiles"):
            parts = [*map(rows.cut, job.down), *map(columns.cut, job.across)]
            tile = self.read(*(rows, columns)[:: -1 if self.transposed else 1])
            pieces = run_on_tile(job.work, self.target, self.transposed, tile, *parts)
            for output, strips, piece in zip(job.outputs, merged, pieces, strict=True):
                line = strips.setdefault((columns if output.by_column else rows).number, [])
                # A view would bring a memory map's pages back in when the pieces are joined.
                piece = piece if output.merge else np.array(piece)
                line.append(output.merge(line.pop(), piece) if line and output.merge else piece)
            self._release()
        return [join_pieces(list(strips.values())) for strips in merged]

    def read(self, rows: Strip, columns: Strip) -> Array:
        """One tile of the source, or the wanted part of it."""
        batch = [slice(None)] * (len(self.shape) - 2)
        return self.source[(*batch, _index(rows), _index(columns))]

    @property
    def _chunk(self) -> tuple[int, ...] | None:
        chunks = getattr(self.source, "chunks", None)
        return None if chunks is None else tuple(chunks[-2:])

    def _release(self) -> None:
        """Give back a memory map's pages, which would count as this process's memory."""
        mapping = getattr(self.source, "_mmap", None)
        # A copy-on-write map would lose the user's changes.
        if mapping is not None and self.source.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
            mapping.madvise(mmap.MADV_DONTNEED)


def _round_down(size: int, unit: int) -> int:
    return max(1, size // unit) * unit


def _index(strip: Strip) -> Any:
    if strip.wanted is None:
        return strip.extent
    wanted = strip.wanted + strip.extent.start
    consecutive = wanted[-1] - wanted[0] + 1 == len(wanted)
    return slice(int(wanted[0]), int(wanted[-1]) + 1) if consecutive else wanted

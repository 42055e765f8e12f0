"""Products with a `KernelMatrix` K, a tile at a time."""

from typing import Any

from gpucur.backends import Array
from gpucur.fused import adjoint, times
from gpucur.fused.triangular import is_lower
from gpucur.matrices import mixed_rows


def rows_times(K: Any, rows: Array) -> Array:
    """`rows @ K.T`."""
    backend, (down, across) = K.workers(), K._sides
    if (product := K.kernel.product(down, across, rows)) is not None:
        return product

    def strip(first: Any, height: int) -> Array:
        points = backend.slice(down, first, height, -2)

        def tile(start: Any, length: int) -> Array:
            block = K._between(points, backend.slice(across, start, length, -2))
            return times(backend.slice(rows, start, length, -1), block.mT)

        width = backend.block_length((*K.shape[:-2], 1, height), least=256)
        return K.backend.sum_blocks(tile, K.shape[-1], width)

    return backend.map_blocks(
        strip, K.shape[-2], backend.block_length(K.shape, max(128, rows.shape[-2]))
    )


def mixed_features(K: Any, mixer: Array) -> Array:
    """`(mixer @ K)^H`."""
    backend, count = K.backend, mixer.shape[-1]
    indices = backend.xp.broadcast_to(backend.arange(count), (*mixer.shape[:-2], count))
    return adjoint(mixed_rows(K, indices, backend.cast(mixer, K.dtype), is_lower(mixer)))

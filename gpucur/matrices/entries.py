"""A matrix whose blocks a function computes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from gpucur.backends import NUMPY, Array, Backend, backend_of, is_array, static
from gpucur.matrices.optional import for_one_call
from gpucur.matrices.protocol import Matrix, overrides


@dataclass(frozen=True, eq=False)
class EntryMatrix(Matrix):
    """Every block is checked as it comes."""

    #: An array whose library, device and dtype all blocks get. It is traced if they are.
    like: Array
    function: Callable[[Array, Array], Array] = static()
    sizes: tuple[int, int] = static()

    @property
    def backend(self) -> Backend:
        return backend_of(self.like)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sizes[::-1] if self.transposed else self.sizes

    @property
    def dtype(self) -> Any:
        return self.like.dtype

    def rows(self, indices: Array) -> Array:
        return self.rows_part(indices, 0, self.shape[-1])

    def row_block(self, start: Any, length: int) -> Array:
        return self.rows(start + self.backend.arange(length))

    def rows_part(self, indices: Array, start: Any, length: int) -> Array:
        return self._block(indices, start + self.backend.arange(length))

    def submatrix(self, indices: Array) -> Array:
        return self._block(indices, indices)

    def diagonal(self) -> Array:
        backend = self.backend
        size = min(self.sizes)

        def part(start: Any, length: int) -> Array:
            return backend.diagonal(self.submatrix(start + backend.arange(length)))

        # Small blocks waste few entries, and large ones few calls.
        return backend.serial.map_blocks(part, size, min(max(size // 1024, 8), 64))

    @overrides(for_one_call)
    def for_one_call(self) -> Self:
        """With a new function, so that nothing compiled outlives the values that it closes over."""
        return self.changed(norms={}, function=partial(self.function))

    def _block(self, rows: Array, columns: Array) -> Array:
        backend = self.backend
        rows, columns = (columns, rows) if self.transposed else (rows, columns)
        block = checked_block(self.function, backend.copy(rows), backend.copy(columns))
        block = backend.asarray(block) if backend_of(block) is NUMPY else block
        if backend.is_complex(block.dtype) and not backend.is_complex(self.dtype):
            raise TypeError(
                f"The function of Entries gave complex values, but the dtype is {self.dtype}. "
                "Pass a complex dtype."
            )
        # The function may return a view, or fill one buffer again and again.
        block = backend.xp.astype(block, self.dtype, copy=True)
        return block.mT if self.transposed else block


def checked_block(function: Callable[[Array, Array], Any], rows: Array, columns: Array) -> Array:
    block = function(rows, columns)
    shape = (rows.shape[0], columns.shape[0])
    block = block if is_array(block) and not isinstance(block, np.ndarray) else np.asarray(block)
    backend = backend_of(block)
    if tuple(block.shape) != shape or str(block.dtype) == "object":
        raise ValueError(
            f"The function of Entries gave shape {tuple(block.shape)} and dtype {block.dtype} for "
            f"{shape[0]} rows and {shape[1]} columns. Return that block of numbers, as in "
            "A[rows[:, None], columns]."
        )
    if not backend.is_traced(block) and not backend.xp.all(backend.xp.isfinite(block)):
        i, j = (int(places[0]) for places in backend.xp.nonzero(~backend.xp.isfinite(block)))
        raise ValueError(
            f"The function of Entries gave NaN or infinity at row {int(rows[i])}, column "
            f"{int(columns[j])}. Return a finite value there."
        )
    return block

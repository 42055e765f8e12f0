"""Running work a block at a time: in turn here, and on threads or in XLA's loops in subclasses."""

import contextlib
import math
import numbers
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, ClassVar

from gpucur.backends.control import Array, T
from gpucur.backends.progress import counted


def known_size(shape: Any) -> int:
    """The number of entries. A symbolic size, as under `jax.export`, counts as one."""
    return math.prod(int(size) for size in shape if isinstance(size, numbers.Integral))


@dataclass(frozen=True)
class Workers:
    """Each method calls a function with the `start` and `length` of each block of `range(total)`.

    The blocks have up to `size` entries. They may run in any order, or at once.
    """

    backend: Any

    #: Whether several blocks may be worked on at the same time.
    concurrent: ClassVar[bool] = False

    @property
    def block_entries(self) -> int:
        return int(self.backend.block_entries)

    def block_length(self, shape: tuple[int, ...], least: int = 1) -> int:
        """How many rows of an array of this shape make one temporary block."""
        return max(least, self.block_entries // known_size((*shape[:-2], shape[-1])))

    def map_blocks(self, function: Callable[[Any, int], Array], total: int, size: int) -> Array:
        """Join the blocks' results along the last axis."""
        parts = [
            function(start, min(size, total - start))
            for start in counted(range(0, total, size), "blocks")
        ]
        return parts[0] if len(parts) == 1 else self.backend.xp.concat(parts, axis=-1)

    def sum_blocks(self, function: Callable[[Any, int], Array], total: int, size: int) -> Array:
        """Add up the blocks' results."""
        result = function(0, min(size, total))
        for start in counted(range(size, total, size), "blocks"):
            result = result + function(start, min(size, total - start))
        return result

    def fill_blocks(self, write: Callable[[Any, int, T], T], total: int, size: int, out: T) -> T:
        """Fill the buffers `out`. `write` touches only its block's part, and returns them."""
        for start in counted(range(0, total, size), "blocks"):
            out = write(start, min(size, total - start), out)
        return out

    def buffer(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """Zeros, for `fill_blocks`."""
        return self.backend.zeros(shape, dtype)

    def in_place_of_blas(self) -> AbstractContextManager[Any]:
        """For a stage whose heavy work is all done here: idle threads would compete with it."""
        return contextlib.nullcontext()

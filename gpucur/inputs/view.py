"""What `Standardized` and `Entries` have in common."""

from dataclasses import dataclass
from typing import Any

from gpucur.backends import Array, Backend, PyTree, entry_point
from gpucur.matrices import Matrix, require_memory
from gpucur.matrices.optional import for_one_call


@dataclass(frozen=True, eq=False, repr=False, init=False)
class View(PyTree):
    """A public name for a matrix that exists as no array."""

    _matrix: Matrix

    @property
    def _backend(self) -> Backend:
        return self._matrix.backend

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows and of columns, after any batch axes."""
        return self._matrix.shape

    @property
    def dtype(self) -> Any:
        """The dtype in which it is computed with."""
        return self._matrix.dtype

    @entry_point
    def to_dense(self) -> Array:
        """The whole matrix as one array."""
        require_memory(self._matrix, 2 * self.shape[-2] * self.shape[-1], "The whole matrix")
        return for_one_call(self._matrix).to_dense()

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, dtype={self.dtype})"

"""The arrays of a file, checked against each other as they are read."""

from typing import Any

from gpucur.backends import Array, Backend
from gpucur.inputs.operands import from_host

_INDICES = ("col_indices", "row_indices", "indices", "blocks", "order", "effective_rank")
_FLAGS = ("present", "converged", "counted")


class Reader:
    def __init__(self, arrays: dict[str, Any], backend: Backend) -> None:
        self.arrays, self.backend = arrays, backend
        #: The length of the axes that each letter has stood for, and the batch axes.
        self.sizes: dict[str, Any] = {}

    def read(self, name: str, letters: str, optional: bool = False) -> Array:
        """On the back end, if its dtype suits it and its axes after the batch's fit `letters`."""
        if optional and name not in self.arrays:
            return None
        array = self.arrays[name]
        cut = array.ndim - len(letters)
        found = zip(("batch", *letters), (array.shape[:cut], *array.shape[cut:]), strict=False)
        agrees = cut >= 0 and all(self.sizes.setdefault(key, size) == size for key, size in found)
        codes = "ilq" if name in _INDICES else "?" if name in _FLAGS else "fdFD"
        if not agrees or not array.size or array.dtype.char not in codes:
            raise ValueError(f"{name} has shape {array.shape} and dtype {array.dtype}")
        if name in _INDICES:
            return self.backend.asarray(array, self.backend.default_dtype("indexing"))
        return from_host(array, self.backend)

    def require_below(self, name: str, limit: int) -> None:
        if (
            name in self.arrays
            and not 0 <= self.arrays[name].min() <= self.arrays[name].max() < limit
        ):
            raise ValueError(f"its {name} are out of range")

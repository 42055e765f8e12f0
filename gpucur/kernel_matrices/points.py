"""A set of points, one a row, wherever they are kept."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from array_api_compat import is_dask_array

from gpucur.backends import Array, Backend, PyTree, backend_of, is_sparse


@dataclass(frozen=True, eq=False)
class Points(PyTree):
    """An array in memory. Its subclasses hold a sparse matrix, and a Dask array.

    The points come in parts, each of them in one memory: here, all in one. A `function` gets a part
    as its last argument, or next before its `vectors`. It should be a `functools.partial`, so that
    the arrays that it holds can follow a part to its device.
    """

    array: Any

    #: Whether the parts are on a cluster, where whatever has a row for each point has to stay.
    distributed: ClassVar[bool] = False

    @property
    def backend(self) -> Backend:
        return backend_of(self.array)

    def take(self, indices: Array) -> Array:
        """Some points, in memory."""
        return self.backend.take_rows(self.array, indices)

    def sample(self) -> Array:
        """Enough points, in memory, to show their centre and spread."""
        return self.array

    def total(self, function: Callable[..., Array], *vectors: Array) -> Array:
        """The sum of `function` over the parts. The last axis of `vectors` is cut to each."""
        return function(self.array, *vectors)

    def collect(self, function: Callable[..., Array]) -> Array:
        """Its results for the parts, joined in memory along their last axis."""
        return function(self.array)

    def apply(self, function: Callable[..., Array], tail: tuple[int, ...], dtype: Any) -> Any:
        """Its results, of the shape `tail` for each point, kept where the points are."""
        return function(self.array)

    def pair(self, function: Callable[..., Array], other: Any, width: int) -> "Points":
        """New points of this `width`: `function` of each part, and of those rows of `other`."""
        return Points(function(self.array, other))

    def extend(self, more: Array) -> Array:
        """These points and `more`, in memory."""
        return self.backend.xp.concat([self.array, more], axis=-2)

    def astype(self, dtype: Any) -> "Points":
        return type(self)(self.backend.cast(self.array, dtype))


class SparsePoints(Points):
    """The rows of a SciPy matrix in CSR form."""

    def extend(self, more: Array) -> Array:
        from scipy.sparse import vstack

        return vstack([self.array, more], "csr")

    def pair(self, function: Callable[..., Array], other: Any, width: int) -> Points:
        raise TypeError(
            "Sparse points cannot be masked, or set beside other points. Pass X.toarray(), or "
            "build every term on the same points."
        )


def point_set(array: Any) -> Points:
    """The form for this array, which is not checked."""
    if is_dask_array(array):
        points: Points = dask_forms().DaskPoints(array)
        return points
    return SparsePoints(array) if is_sparse(array) else Points(array)


def dask_forms() -> Any:
    """The module with the subclasses for Dask, which is imported only once it is needed."""
    return importlib.import_module(f"{__package__}.dask")

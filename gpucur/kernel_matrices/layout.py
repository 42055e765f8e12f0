"""What the columns of a kernel matrix's points are, and new points in the same form."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from array_api_compat import is_dask_array

from gpucur.backends import Array, backend_of
from gpucur.fused.inner import take_features
from gpucur.inputs.conversion import as_array, fetch
from gpucur.inputs.labels import features_last, match_labels, unwrap
from gpucur.inputs.operands import to_backend
from gpucur.inputs.points import partners
from gpucur.kernel_matrices.points import Points, dask_forms, point_set
from gpucur.matrices.frame import Axis


@dataclass(frozen=True)
class Layout:
    """The columns are the features, and then the masks, which so follow a point everywhere."""

    features: int
    names: Axis = Axis()  # noqa: RUF009
    masks: int = 0
    #: If some features repeat others: for each, its place among the distinct ones.
    sources: tuple[int, ...] | None = None

    @property
    def distinct(self) -> list[int]:
        """Where each distinct feature first stands."""
        sources = self.sources or range(self.features)
        return [sources.index(source) for source in range(max(sources) + 1)]

    def conform(self, points: Any, like: Array, name: str, real: Array = None) -> Points:
        """A user's new `points`, checked, with these columns. A Dask array stays one.

        Rows that are not `real` may hold anything.
        """
        labels = self.names.labels
        width = self.features
        sources = None
        points = features_last(points, labels)
        if self.sources is not None and _width(points) != width:
            sources = self.sources
            width = len(self.distinct)
            labels = None if labels is None else labels[self.distinct]
        points = unwrap(match_labels(points, -1, labels, name))
        if real is not None:
            points = _without_holes(points, real, name)
        if is_dask_array(points):
            found = point_set(dask_forms().as_lazy_points(points, name, width)).astype(like.dtype)
        else:
            found = point_set(partners(points, like, width, name, like.dtype))
        if sources is None and not self.masks:
            return found
        widen = partial(_widen, sources, self.masks)
        return found.pair(widen, found.array, self.features + self.masks)


def _without_holes(points: Any, real: Array, name: str) -> Any:
    backend = backend_of(real)
    X = to_backend(as_array(fetch(points), name, missing=True), backend, name)
    if X.shape[-2:-1] != real.shape[-1:]:
        return points
    return backend.xp.where(real[..., None] | backend.xp.isfinite(X), X, backend.xp.zeros_like(X))


def _width(points: Any) -> int:
    while isinstance(points, list | tuple) and isinstance(points[0], list | tuple):
        points = points[0]
    points = (
        points[0] if isinstance(points, list | tuple) and hasattr(points[0], "shape") else points
    )
    return int(points.shape[-1]) if getattr(points, "shape", ()) else len(points)


def _widen(sources: tuple[int, ...] | None, masks: int, P: Array, _: Array) -> Array:
    backend = backend_of(P)
    P = P if sources is None else take_features(P, sources)
    return backend.xp.concat([P, backend.zeros((*P.shape[:-1], masks), P.dtype) + 1], axis=-1)

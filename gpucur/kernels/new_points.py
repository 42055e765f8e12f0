"""A `KernelMatrix` K, between its own points and others that a user passes."""

from collections.abc import Callable
from typing import Any

from array_api_compat import array_namespace, is_dask_array

from gpucur.backends import Array
from gpucur.inputs.labels import features_last, matched, unwrapped
from gpucur.inputs.points import partners
from gpucur.matrices.frame import Axis


def new_points(K: Any, points: Any, name: str) -> Array:
    """A user's `points`, checked, in the form of `K.X`. A Dask array stays one."""
    labels, width = K.names.labels, K.X.shape[-1] - K.flags
    points = unwrapped(matched(features_last(points, labels), -1, labels, name))
    if is_dask_array(points):
        from gpucur.kernels.dask import as_lazy_points

        points = as_lazy_points(points, name, width).astype(K.X.dtype)
    else:
        points = like_points(points, K.X[..., :width] if K.flags else K.X, Axis(), name, K.X.dtype)
    if not K.flags:
        return points
    ones = points[..., :1] * 0 + 1
    return array_namespace(points).concat([points, *[ones] * K.flags], axis=-1)


def each_point(
    K: Any,
    points: Any,
    function: Callable[..., Array],
    *arrays: Array,
    tail: tuple[int, ...],
    dtype: Any,
) -> Array:
    """`function(K.against(points), *arrays)` for a user's `points`; lazy if they are.

    It must give `dtype` and the shape `tail` for each point.
    """
    points = new_points(K, points, "X_new")
    if not is_dask_array(points):
        return K.backend.run(function, K.against(points), *arrays)
    from gpucur.kernels.dask import lazily

    return lazily(points, K, function, arrays, tail, dtype)


def like_points(points: Any, X: Array, names: Axis, name: str, dtype: Any = None) -> Array:
    """`partners`, for an `X` that may be sparse."""
    if not is_sparse(X):
        return partners(points, X, names, name, dtype)
    from gpucur.kernels.sparse import as_sparse_points

    return as_sparse_points(points, name, X)


def is_sparse(X: Any) -> bool:
    return type(X).__module__.startswith("scipy.sparse")

"""The points of a kernel matrix."""

import warnings
from typing import Any

from gpucur.backends import Array, backend_of
from gpucur.inputs.conversion import as_array, require_matrix_shape, working_dtype
from gpucur.inputs.labels import matched
from gpucur.inputs.operands import as_operand
from gpucur.matrices import DenseMatrix, nan_unless, require_finite
from gpucur.matrices.frame import Axis


def as_points(array: Array, name: str, dtype: Any = None) -> Array:
    """`array` in its working dtype, or in `dtype`, and checked."""
    require_matrix_shape(array, name)
    backend, natural = backend_of(array), working_dtype(array, name)
    points = backend.cast(array, natural if dtype is None else dtype)
    require_finite(DenseMatrix(points).norm(), name)
    if "int" in str(array.dtype) and not backend.is_complex(points.dtype):
        return nan_unless(_kept_apart(array, points, name), points)
    return points


def as_padded_points(X: Any, name: str) -> tuple[Array, bool]:
    """`as_points`, and whether they have holes that a mask may yet cover.

    Those are values that are not finite, in a batch or in whole rows beside good ones.
    """
    array = as_array(X, name)
    try:
        return as_points(array, name), False
    except ValueError:
        require_matrix_shape(array, name)
        backend = backend_of(array)
        xp, points = backend.xp, backend.cast(array, working_dtype(array, name))
        good = xp.abs(points) < float(xp.finfo(points.dtype).max) / 1e6
        whole_rows = xp.all(good == good[..., :1])
        if xp.any(good) and not xp.all(good) and (points.ndim > 2 or whole_rows):
            return points, True
        raise


def partners(points: Any, X: Array, names: Axis, name: str, dtype: Any = None) -> Array:
    """`points`, checked to be of the same kind as `X`, whose features have these `names`."""
    backend, points = backend_of(X), matched(points, -1, names.labels, name)
    Y = as_operand(points, backend, name)
    if Y.ndim == 2 < X.ndim:
        Y = backend.xp.broadcast_to(Y, (*X.shape[:-2], *Y.shape))
    require_matrix_shape(Y, name)
    if (Y.shape[:-2], Y.shape[-1]) != (X.shape[:-2], X.shape[-1]):
        raise ValueError(
            f"{name} has shape {tuple(Y.shape)}. Pass points with {X.shape[-1]} features"
            + (
                f" and the batch axes {tuple(X.shape[:-2])}."
                if X.ndim > 2
                else ", in 2 dimensions."
            )
        )
    if "complex" in str(Y.dtype) and not backend.is_complex(X.dtype):
        raise TypeError(f"{name} is complex, but X is real. Pass real points.")
    return as_points(Y, name, dtype)


def _kept_apart(integers: Array, points: Array, name: str) -> Array:
    """Warn if rounding has changed the distances between integers. Under `jit`, say where not."""
    backend = backend_of(points)
    xp = backend.xp
    exact = xp.all(xp.abs(points) <= 1 / backend.eps(points.dtype), axis=(-2, -1))
    if points.shape[-2] == 1 or (not backend.is_traced(exact) and xp.all(exact)):
        return exact | (points.shape[-2] == 1)
    whole, rounded = (xp.diff(xp.sort(X, axis=-2), axis=-2) for X in (integers, points))
    gaps = backend.cast(whole, points.dtype)
    kept = xp.all(xp.abs(rounded - gaps) <= 1e-4 * xp.abs(gaps), axis=(-2, -1))
    if not backend.is_traced(kept) and not xp.all(kept):
        warnings.warn(
            f"{name} holds integers too large for {points.dtype} to keep their distances. "
            "Subtract a common offset first, such as the first time stamp.",
            RuntimeWarning,
            stacklevel=5,
        )
    return kept

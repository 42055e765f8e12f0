"""The points of a kernel matrix."""

import warnings
from typing import Any

import numpy as np

from gpucur.backends import Array, backend_of, is_array, is_sparse
from gpucur.fused import promote
from gpucur.inputs.conversion import as_array, as_matrix, require_matrix_shape, working_dtype
from gpucur.inputs.labels import match_labels
from gpucur.inputs.operands import as_operand, has_double, holds_device_arrays
from gpucur.matrices import DenseMatrix, Matrix, nan_unless, require_finite
from gpucur.matrices.frame import Axis


def as_points(array: Array, name: str, dtype: Any = None) -> Array:
    """`array` in its working dtype, or in `dtype`, and checked."""
    require_matrix_shape(array, name)
    backend, natural = backend_of(array), working_dtype(array, name)
    points = backend.cast(array, natural if dtype is None else dtype)
    require_finite(backend.run(Matrix.norm, DenseMatrix(backend.constant(points))), name)
    if "int" in str(array.dtype) and not backend.is_complex(points.dtype):
        return nan_unless(_kept_apart(array, points, name), points)
    return points


def as_padded_points(X: Any, name: str) -> tuple[Array, str]:
    """`as_points`; and if only some points are not finite, the error that a mask may yet avert."""
    if is_sparse(X):
        return as_sparse_points(X, name), ""
    try:
        return as_points(as_array(X, name), name), ""
    except ValueError as error:
        require_matrix_shape(array := as_array(X, name, missing=True), name)
        backend = backend_of(array)
        xp, points = backend.xp, backend.cast(array, working_dtype(array, name))
        good = xp.all(xp.abs(points) < float(xp.finfo(points.dtype).max) / 1e6, axis=-1)
        if xp.any(good) and not xp.all(good):
            return points, f"{error} If those points are padding, say so with K.masked(mask)."
        raise


def as_sparse_points(X: Any, name: str, like: Any = None) -> Any:
    """A checked copy in canonical CSR form, with the features and dtype of `like`."""
    from scipy.sparse import csr_array

    matrix: Any = as_matrix(X if is_sparse(X) else csr_array(as_matrix(X, name).to_dense()), name)
    if like is not None and matrix.shape[1] != like.shape[1]:
        raise ValueError(
            f"{name} has shape {matrix.shape}. Pass points with {like.shape[1]} features."
        )
    if matrix.dtype.kind == "c":
        raise TypeError(f"{name} is complex. Pass real points.")
    require_finite(matrix.norm(), name)
    return csr_array(matrix.forms[False], dtype=matrix.dtype if like is None else like.dtype)


def as_point_pair(X: Any, Y: Any, names: Axis) -> tuple[Array, Array | None, str]:
    """Two sets of points of one kind and dtype, if Y is given; and the error for holes in X."""
    X, holes = (as_sparse_points(X, "X"), "") if is_sparse(Y) else as_padded_points(X, "X")
    if Y is not None:
        X, Y = promote(X, partners(match_labels(Y, -1, names.labels, "Y"), X, X.shape[-1], "Y"))
    return X, Y, holes


def partners(points: Any, X: Array, width: int, name: str, dtype: Any = None) -> Array:
    """`points`, checked to be of the same kind as `X`, and to have `width` features."""
    if is_sparse(X):
        return as_sparse_points(points, name, X)
    backend = backend_of(X)
    Y = as_operand(points, backend, name)
    if Y.ndim == 2 < X.ndim:
        Y = backend.xp.broadcast_to(Y, (*X.shape[:-2], *Y.shape))
    require_matrix_shape(Y, name)
    if (Y.shape[:-2], Y.shape[-1]) != (X.shape[:-2], width):
        axes = f" and the batch axes {tuple(X.shape[:-2])}." if X.ndim > 2 else ", in 2 dimensions."
        raise ValueError(
            f"{name} has shape {tuple(Y.shape)}. Pass points with {width} features{axes}"
        )
    if "complex" in str(Y.dtype) and not backend.is_complex(X.dtype):
        raise TypeError(f"{name} is complex, but X is real. Pass real points.")
    narrowed = not (is_array(points) or has_double(backend) or holds_device_arrays(points))
    if narrowed and (given := as_array(points, name)).dtype.kind in "iu":
        as_points(given, name, np.float32)  # It warns if they have been rounded.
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

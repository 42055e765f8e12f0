"""From what a user passes to arrays and matrices of a working dtype."""

import math
import sys
from typing import Any

import array_api_compat
import numpy as np

from gpucur.backends import NUMPY, Array, Backend, backend_of, is_array
from gpucur.matrices.dense import ConvertedMatrix, DenseMatrix
from gpucur.matrices.protocol import Matrix


def as_matrix(A: Any, name: str = "A") -> Matrix:
    """Wrap `A`, with no copy of a large NumPy array and no look at the values."""
    if isinstance(A, Matrix):
        # A cache of its own: values traced in this call must not outlive it in the user's object.
        return A.changed(norms={})
    array = as_array(A, name)
    require_matrix_shape(array, name)
    backend = backend_of(array)
    dtype = working_dtype(array, name)
    if backend is not NUMPY:
        return DenseMatrix(backend.cast(array, dtype))
    if array.dtype == dtype and array.flags.aligned and _has_blas_strides(array):
        return DenseMatrix(array)
    if array.size <= 4 * backend.block_entries:
        return DenseMatrix(np.array(array, dtype, order="C"))
    return ConvertedMatrix(array, dtype)


def as_array(x: Any, name: str) -> Array:
    """`x` as an array of its own library, or of NumPy if it has none."""
    if _is_instance(x, "pandas", "DataFrame"):
        return _frame_values(x, name)
    if _is_instance(x, "scipy.sparse", "sparray") or _is_instance(x, "scipy.sparse", "spmatrix"):
        raise TypeError(f"{name} is a sparse {type(x).__name__}. Pass {name}.toarray().")
    if array_api_compat.is_dask_array(x):
        raise TypeError(f"{name} is a Dask array. Pass {name}.compute().")
    if isinstance(x, np.ma.MaskedArray) and np.ma.is_masked(x):
        raise ValueError(f"{name} has masked values. Fill them first, with {name}.filled(value).")
    if is_array(x) and not isinstance(x, np.ndarray | np.generic):
        return x
    try:
        array = np.asarray(x)
    except ValueError as error:
        raise ValueError(f"{name} is ragged. Pass rows of equal length.") from error
    if array.dtype.kind == "O" and array.ndim == 0:
        raise TypeError(f"{name} must be an array of numbers, got {type(x).__name__}.")
    return _object_values(array, name) if array.dtype.kind in "OUST" else array


def as_operand(x: Any, backend: Backend, name: str) -> Array:
    """`x` as an array that can be combined with those of `backend`."""
    array = as_array(x, name)
    if not is_array(x) and backend is not NUMPY:
        return backend.asarray(array)
    require_same_library(backend_of(array), backend, name)
    return array


def as_multiplicand(
    x: Any, backend: Backend, shape: tuple[int, ...], dtype: Any, side: int
) -> Array:
    """`x`, ready to meet axis `side` of a matrix of this shape and dtype in a product."""
    x = as_operand(x, backend, "The operand")
    if x.ndim == 0 or x.shape[-1 if x.ndim == 1 else -3 - side] != shape[side]:
        raise ValueError(
            f"Cannot combine a matrix of shape {shape} with an operand of shape "
            f"{tuple(x.shape)}. Pass {shape[side]} {'rows' if side == -1 else 'columns'}."
        )
    if x.dtype == backend.xp.bool or "int" in str(x.dtype):
        return backend.cast(x, dtype)
    return backend.cast(x, backend.xp.result_type(working_dtype(x, "The operand"), dtype))


def as_parameter(
    value: Any, like: Array, name: str, positive: bool = True, per_feature: bool = False
) -> Array:
    """A real number, or one for each column of `like`, as an array beside `like`.

    A traced value cannot be checked, so a bad one becomes NaN.
    """
    backend = backend_of(like)
    array = value if is_array(value) else np.asarray(value)
    source = backend_of(array)
    if source is not NUMPY:
        require_same_library(source, backend, name)
    if not source.xp.isdtype(array.dtype, ("integral", "real floating")):
        raise TypeError(f"{name} must be a real number, got {value!r}.")
    if tuple(array.shape) not in ((), (like.shape[-1],) if per_feature else ()):
        wanted = f" or {like.shape[-1]} of them, one for each feature" if per_feature else ""
        raise ValueError(f"{name} has shape {tuple(array.shape)}. Pass one number{wanted}.")
    if source is NUMPY:
        _require_in_range(array, value, name, positive)
    array = backend.cast(
        backend.asarray(array) if source is NUMPY else array, backend.real_dtype(like.dtype)
    )
    return nan_unless(_require_in_range(array, value, name, positive), array)


def _require_in_range(array: Array, value: Any, name: str, positive: bool) -> Array:
    backend = backend_of(array)
    valid = backend.xp.isfinite(array) & (array > 0) if positive else backend.xp.isfinite(array)
    if not backend.is_traced(valid) and not backend.xp.all(valid):
        wanted = "positive and finite" if positive else "finite"
        raise ValueError(f"{name} must be {wanted} in {array.dtype}, got {value!r}.")
    return valid


def require_same_library(found: Backend, expected: Backend, name: str) -> None:
    if found.xp is not expected.xp:
        raise TypeError(
            f"{name} is a {found.name} array, but the other arrays are from {expected.name}. "
            f"Use one library: convert {name} with {expected.name}'s asarray."
        )
    if found.device != expected.device:
        raise ValueError(
            f"{name} is on device {found.device}, but the other arrays are on "
            f"{expected.device}. Move it there first."
        )


def require_matrix_shape(array: Array, name: str) -> None:
    shape = tuple(array.shape)
    if len(shape) < 2:
        raise ValueError(
            f"{name} must have at least 2 dimensions, got shape {shape}. "
            f"For a single column, pass {name}[:, None]."
        )
    if 0 in shape:
        raise ValueError(f"{name} is empty, with shape {shape}. Pass at least one row and column.")


def working_dtype(array: Array, name: str) -> Any:
    """The floating dtype in which `array` is computed with."""
    backend = backend_of(array)
    xp, dtype = backend.xp, array.dtype
    if "float16" in str(dtype) or "float8" in str(dtype):
        return xp.result_type(xp.float32, xp.float32)
    if backend is NUMPY:
        dtype = dtype.newbyteorder("=")
    if dtype in (xp.float32, xp.float64, xp.complex64, xp.complex128):
        return dtype
    if xp.isdtype(dtype, ("bool", "integral")) and "timedelta" not in str(dtype):
        return backend.default_dtype("real floating")
    raise TypeError(
        f"{name} has dtype {dtype}. Convert it to float32, float64, complex64 or complex128."
    )


def require_finite(size: Array, name: str = "A") -> Array:
    """Raise unless `size`, a norm of the input, is finite. If it is traced, return the flags."""
    backend = backend_of(size)
    xp = backend.xp
    # The margin keeps products with random vectors in range too.
    finite = size < float(xp.finfo(size.dtype).max) / 16
    if not backend.is_traced(size) and not xp.all(finite):
        if xp.any(xp.isnan(size)):
            raise ValueError(f"{name} contains NaN or infinity. Remove or fill those entries.")
        raise ValueError(f"The norm of {name} overflows {size.dtype}. Scale {name} down first.")
    return finite


def nan_unless(valid: Array, X: Array) -> Array:
    """`X`, with NaN in the batch items that are not `valid`: under `jit` nothing can raise."""
    backend = backend_of(X)
    if not backend.is_traced(valid):
        return X
    flags = backend.xp.reshape(valid, (*valid.shape, *[1] * (X.ndim - valid.ndim)))
    return backend.xp.where(flags, X, math.nan)


def _has_blas_strides(array: Array) -> bool:
    (m, n), (down, across) = array.shape[-2:], array.strides[-2:]
    size = array.itemsize
    return bool((across == size and down >= n * size) or (down == size and across >= m * size))


def _is_instance(x: Any, module: str, cls: str) -> bool:
    return module in sys.modules and isinstance(x, getattr(sys.modules[module], cls))


def _object_values(array: Array, name: str) -> Array:
    is_complex = False
    for value in array.flat:
        if isinstance(value, str | bytes):
            raise ValueError(f"{name} contains text, such as {str(value)!r}. Pass numbers only.")
        is_complex = is_complex or isinstance(value, complex | np.complexfloating)
        if not is_complex and not hasattr(value, "__float__"):
            raise ValueError(f"{name} has a missing or non-numeric value, {value!r}. Fill it in.")
    return array.astype(complex if is_complex else float)


def _frame_values(frame: Any, name: str) -> Array:
    columns = []
    for label, column in frame.items():
        where = f"Column {label!r} of {name}"
        if column.isna().any():
            raise ValueError(f"{where} has missing values (NaN). Fill or drop them.")
        values = as_array(column.to_numpy(), where)
        if values.dtype.kind not in "biufc":
            raise ValueError(f"{where} has dtype {column.dtype}. Drop it, or encode it as numbers.")
        if not np.isfinite(values).all():
            raise ValueError(f"{where} contains infinity. Remove or fill those entries.")
        columns.append(values)
    return np.stack(columns).T if columns else np.empty(frame.shape)

"""From what a user passes to arrays and matrices of a working dtype."""

import sys
from typing import Any

import array_api_compat
import numpy as np

from gpucur.backends import NUMPY, Array, backend_of, is_array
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

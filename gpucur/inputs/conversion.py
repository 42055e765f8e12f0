"""From what a user passes to arrays and matrices of a working dtype."""

import sys
from dataclasses import replace
from typing import Any

import array_api_compat
import numpy as np

from gpucur.backends import NUMPY, Array, backend_of, is_array, on_host
from gpucur.inputs import tables
from gpucur.inputs.labels import frame_of, is_instance, unwrap
from gpucur.inputs.view import View
from gpucur.matrices.dense import ConvertedMatrix, DenseMatrix
from gpucur.matrices.frame import Frame
from gpucur.matrices.operator import OperatorMatrix
from gpucur.matrices.optional import for_one_call
from gpucur.matrices.protocol import Matrix
from gpucur.matrices.sparse import SparseMatrix
from gpucur.matrices.streamed import StreamedMatrix
from gpucur.matrices.tiled import TiledMatrix

_MANTISSAS = {"bfloat16": 7, "float16": 10, "float8_e5": 2, "float8": 3}


def as_matrix(A: Any, name: str = "A", missing: bool = False) -> Matrix:
    """Wrap `A`, with no copy of a large array and no look at its values.

    With `missing`, masked and missing values become NaN, which fails only where it is read.
    """
    if isinstance(A, View):
        return for_one_call(A._matrix)
    if isinstance(A, Matrix):
        return for_one_call(A)
    frame = frame_of(A)
    A = unwrap(A)
    if is_instance(A, "pandas", "DataFrame") and tables.is_sparse(A):
        A = tables.sparse_values(A, name)
    if _is_sparse(A):
        require_matrix_shape(A, name)
        if len(A.shape) > 2:
            raise ValueError(f"{name} is sparse, with shape {A.shape}. Pass one matrix at a time.")
        return SparseMatrix.of(A, _host_dtype(A, name), frame)
    if (kind := _tiled_kind(A)) is not None:
        source = kind.prepare(A, name)
        require_matrix_shape(source, name)
        return kind(source, _host_dtype(source, name), frame=with_rounding(frame, source.dtype))
    array = as_array(A, name, missing)
    require_matrix_shape(array, name)
    backend = backend_of(array)
    dtype = working_dtype(array, name)
    frame = with_rounding(frame, array.dtype)
    if backend is not NUMPY:
        return DenseMatrix(backend.cast(array, dtype), frame=frame)
    if array.dtype == dtype and array.flags.aligned and _has_blas_strides(array):
        return DenseMatrix(array, frame=frame)
    if array.size <= 4 * backend.block_entries:
        return DenseMatrix(np.array(array, dtype, order="C"), frame=frame)
    return ConvertedMatrix(array, dtype, frame=frame)


def with_rounding(frame: Frame, dtype: Any) -> Frame:
    """`frame`, which remembers it if the entries came in less than single precision."""
    if getattr(dtype, "itemsize", 0) > 2:
        return frame
    bits = next((bits for name, bits in _MANTISSAS.items() if name in str(dtype)), None)
    return frame if bits is None else replace(frame, rounding=2.0**-bits)


def as_array(x: Any, name: str, missing: bool = False) -> Array:
    """`x` as an array in memory, of its own library, or of NumPy if it has none."""
    if is_instance(x, "pandas", "DataFrame"):
        return tables.dense_values(x, name, as_array, missing)
    if is_instance(x, "polars", "DataFrame"):
        return tables.polars_values(x, name, missing)
    if is_instance(x, "polars", "Series") and x.dtype.is_temporal():
        raise ValueError(f"{name} has dtype {x.dtype}. Encode it as numbers.")
    if _is_sparse(x):
        raise TypeError(f"{name} is a sparse {type(x).__name__}. Pass {name}.toarray().")
    if array_api_compat.is_dask_array(x):
        raise TypeError(f"{name} is a Dask array. Pass {name}.compute().")
    if isinstance(x, np.ma.MaskedArray) and np.ma.is_masked(x):
        if not missing:
            raise ValueError(
                f"{name} has masked values. Fill them first, with {name}.filled(value)."
            )
        x = np.ma.filled(x.astype(working_dtype(x, name)), np.nan)
    if is_array(x) and not isinstance(x, np.ndarray | np.generic):
        return backend_of(x).admit(x, name)
    try:
        array = np.asarray(x)
    except ValueError as error:
        raise ValueError(f"{name} is ragged. Pass rows of equal length.") from error
    if array.dtype.kind == "O" and array.ndim == 0:
        advice = " Pass it to gpucur.nystrom." * is_instance(x, "gpucur", "Operator")
        raise TypeError(f"{name} must be an array of numbers, got {type(x).__name__}.{advice}")
    return _object_values(array, name) if array.dtype.kind in "OUST" else array


def require_matrix_shape(array: Array, name: str) -> None:
    shape = tuple(array.shape)
    if len(shape) < 2:
        raise ValueError(
            f"{name} must have at least 2 dimensions, got shape {shape}. "
            f"For a single column, pass {name}[:, None]; for a single row or point, {name}[None]."
        )
    if 0 in shape:
        raise ValueError(f"{name} is empty, with shape {shape}. Pass at least one row and column.")


def working_dtype(array: Array, name: str) -> Any:
    """The floating dtype in which `array` is computed with."""
    backend = backend_of(array)
    xp = backend.xp
    dtype = array.dtype
    if backend is NUMPY and dtype.char in "fdFD" and dtype.isnative:
        return dtype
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


def _host_dtype(x: Any, name: str) -> Any:
    """`working_dtype`, for an object that is no array but has a NumPy dtype."""
    if np.dtype(x.dtype).kind in "OUST":
        raise ValueError(f"{name} holds text or objects, of dtype {x.dtype}. Pass numbers only.")
    return np.dtype(working_dtype(np.empty(0, x.dtype), name))


def _is_sparse(x: Any) -> bool:
    modules = (sys.modules.get(name) for name in ("scipy.sparse", "cupyx.scipy.sparse"))
    return any(module.issparse(x) for module in modules if module is not None)


def _tiled_kind(x: Any) -> type[TiledMatrix] | None:
    if array_api_compat.is_dask_array(x):
        from gpucur.matrices.dask import DaskMatrix

        return DaskMatrix
    if is_instance(x, "scipy.sparse.linalg", "LinearOperator"):
        return OperatorMatrix
    if is_array(x):
        return StreamedMatrix if isinstance(x, np.memmap) else None
    # HDF5 datasets and Zarr arrays, and whatever else can be sliced like them.
    sliceable = all(hasattr(x, name) for name in ("shape", "dtype", "__getitem__"))
    chunks = getattr(x, "chunks", None) or ()
    plain = sliceable and isinstance(x.dtype, np.dtype) and not hasattr(x, "to_numpy")
    return StreamedMatrix if plain and all(isinstance(size, int) for size in chunks) else None


def _has_blas_strides(array: Array) -> bool:
    m, n = array.shape[-2:]
    down, across = array.strides[-2:]
    size = array.itemsize
    return bool((across == size and down >= n * size) or (down == size and across >= m * size))


def _object_values(array: Array, name: str) -> Array:
    is_complex = False
    for value in array.flat:
        if isinstance(value, str | bytes):
            raise ValueError(f"{name} contains text, such as {str(value)!r}. Pass numbers only.")
        is_complex = is_complex or isinstance(value, complex | np.complexfloating)
        if np.ndim(value):
            raise ValueError(f"{name} holds a sequence in one entry. Pass one number in each.")
        if not is_complex and not hasattr(value, "__float__"):
            raise ValueError(f"{name} has a missing or non-numeric value, {value!r}. Fill it in.")
    return array.astype(complex if is_complex else float)


def fetch(x: Any) -> Any:
    """A Dask array as a NumPy array, and anything else as it is."""
    if not array_api_compat.is_dask_array(x):
        return x
    from gpucur.matrices.dask import with_host_chunks

    return with_host_chunks(x).compute()


def fetch_to_host(X: Any) -> Any:
    """`fetch`, and from whatever device."""
    X = fetch(X)
    return on_host(X) if is_array(X) else X

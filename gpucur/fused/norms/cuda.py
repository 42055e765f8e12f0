"""Norms on CuPy. Squares of float32 add up in float64, where they need no scaling."""

from typing import Any

import cupy

from gpucur.backends import Array
from gpucur.fused import norms
from gpucur.fused.launch import checked_on, launch, strided

#: Up to this many entries, one of CuPy's reductions is as quick as our two launches.
_SMALL = 2**15
#: An infinite entry gives NaN.
_ROOT = "y = sqrt(a) + (a - a)"
_root_of_sum = cupy.ReductionKernel(
    "float64 x", "float32 y", "x", "a + b", _ROOT, "0", "gpucur_root", "double"
)
_norm = cupy.ReductionKernel(
    "float32 x", "float32 y", "(double)x * x", "a + b", _ROOT, "0", "gpucur_norm", "double"
)
_squares = cupy.ReductionKernel("T x", "T y", "x * x", "a + b", "y = a", "0", "gpucur_squares")


def _samples(draw: Any) -> Any:
    return [(draw(2, 135, 137) / 12, axis) for axis in (-1, -2)]


@checked_on(_samples, norms.squared_norms)
def squared_norms(X: Array, axis: int, factor: Array = None) -> Array:
    if factor is not None:
        return NotImplemented
    if X.size <= _SMALL:
        return _squares(X, axis=axis)
    sums, axis = _in_parts("norms", X, axis, X.dtype)
    return sums.sum(axis=axis)


@checked_on(_samples, norms.vector_norms, lambda X, *_: () if X.dtype == "f4" else None)
def vector_norms(X: Array, axis: int = -1) -> Array:
    if X.size <= _SMALL or X.ndim < 2:
        return _norm(X, axis=axis)
    sums, axis = _in_parts("norms.wide_norms", X, axis, cupy.float64)
    return _root_of_sum(sums, axis=axis)


scaled_norms = vector_norms


def _in_parts(kernel: str, X: Array, axis: int, dtype: Any) -> tuple[Array, int]:
    """Sums of squares, and the axis along which they are still to be added."""
    X = X if axis == -1 else X.mT
    *batch, vectors, length = X.shape
    X, item, apart, along = strided(X)
    parts = max(min(32, length), length // 256)
    shape = (*batch, vectors, parts) if along == 1 else (*batch, parts, vectors)
    sums = launch(kernel, shape, X, X, vectors, length, parts, item, apart, along, dtype=dtype)
    return sums[0], -1 if along == 1 else -2

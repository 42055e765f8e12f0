"""The `target` and `weight` arguments, which steer a choice of columns."""

from typing import Any

from gpucur.backends import Array
from gpucur.inputs.conversion import working_dtype
from gpucur.inputs.labels import labels_of, match_labels
from gpucur.inputs.operands import to_backend
from gpucur.matrices import DenseMatrix, Matrix, require_finite


def as_outputs(A: Matrix, values: Any, name: str, transposed: bool = False) -> tuple[Array, Array]:
    """As a matrix with A's rows; and under `jit`, whether it is finite."""
    backend = A.backend
    *batch, m, _ = A.shape
    last = transposed or len(labels_of(values)) == 1
    y = to_backend(
        match_labels(values, -1 if last else -2, A.frame.rows.labels, name), backend, name
    )
    given, dtype = tuple(y.shape), working_dtype(y, name)
    if given in ((m,), (*batch, m)):
        y = y[..., None]
    elif transposed and y.ndim > 1:
        y = y.mT
    if tuple(y.shape[:-1]) not in ((m,), (*batch, m)) or not y.shape[-1]:
        several = f"(p, {m})" if transposed else f"({m}, p)"
        raise ValueError(
            f"{name} has shape {given}. Pass shape ({m},) or {several}, after any batch axes."
        )
    xp = backend.xp
    dtype = xp.result_type(A.dtype, xp.complex64) if backend.is_complex(dtype) else A.dtype
    y = xp.broadcast_to(backend.cast(y, dtype), (*batch, *y.shape[-2:]))
    return y, require_finite(DenseMatrix(y).norm(), name)

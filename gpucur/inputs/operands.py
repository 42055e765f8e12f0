"""Arrays and numbers that are to be combined with a matrix already at hand."""

from typing import Any

import numpy as np

from gpucur.backends import NUMPY, Array, Backend, backend_of, is_array
from gpucur.inputs.conversion import as_array, working_dtype
from gpucur.inputs.labels import labels_of, matched
from gpucur.matrices.finite import nan_unless
from gpucur.matrices.frame import WHOLE, Frame


def as_operand(x: Any, backend: Backend, name: str) -> Array:
    """`x` as an array that can be combined with those of `backend`."""
    array = as_array(x, name)
    if not is_array(x) and backend is not NUMPY:
        return backend.asarray(array)
    require_same_library(backend_of(array), backend, name)
    return array


def as_multiplicand(
    x: Any, backend: Backend, shape: tuple[int, ...], dtype: Any, side: int, frame: Frame = WHOLE
) -> Array:
    """`x`, ready to meet axis `side` of a matrix of this shape and dtype in a product."""
    labels = (frame.rows, frame.columns)[side].labels
    x = matched(x, -1 if len(labels_of(x)) == 1 else -3 - side, labels, "the operand")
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

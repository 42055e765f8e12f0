"""Arrays and numbers that are to be combined with a matrix already at hand."""

from typing import Any

import numpy as np
from array_api_compat import is_dask_array

from gpucur.backends import NUMPY, Array, Backend, backend_of, is_array, on_host
from gpucur.fused import as_divisor
from gpucur.inputs.conversion import as_array, working_dtype
from gpucur.inputs.labels import labels_of, matched, unwrapped
from gpucur.matrices.finite import nan_unless
from gpucur.matrices.frame import WHOLE, Frame


def as_operand(x: Any, backend: Backend, name: str) -> Array:
    """`x` as an array that can be combined with those of `backend`."""
    if isinstance(x, list | tuple) and any(is_array(y) and backend_of(y) is not NUMPY for y in x):
        x = backend.xp.stack([backend.asarray(item) for item in x])
    array = as_array(x, name)
    if not is_array(x) and backend is not NUMPY:
        return backend.asarray(array)
    require_same_library(backend_of(array), backend, name)
    return array


def beside(x: Any, backend: Backend, name: str) -> Array:
    """Like `as_operand`, but a NumPy array suits any back end."""
    array = as_array(x, name)
    return (
        backend.asarray(array) if backend_of(array) is NUMPY else as_operand(array, backend, name)
    )


def beside_cluster(x: Any, backend: Backend, name: str) -> tuple[Array, bool]:
    """Like `beside`, for a matrix on Dask; and whether `x` is on Dask too, where it then stays."""
    if is_dask_array(lazy := unwrapped(x)):
        working_dtype(lazy._meta, name)
        return lazy, True
    return beside(on_host(x) if is_array(x) else x, backend, name), False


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
    if isinstance(value, list | tuple) and any(
        is_array(x) and backend_of(x) is not NUMPY for x in value
    ):
        value = as_operand(value, backend, name)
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
        precision = "" if "int" in str(array.dtype) else f" in {array.dtype}"
        raise ValueError(f"{name} must be {wanted}{precision}, got {value!r}.")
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


def as_shifts(
    shift: Any, like: Array, shape: tuple[int, ...], labels: Any, present: Array = None
) -> Array:
    """Positive numbers that broadcast to `shape`, with its number of axes, beside `like`.

    Those of points that are not `present` are not looked at. A bad traced one becomes NaN.
    """
    backend = backend_of(like)
    array = (
        beside(matched(shift, -1, labels, "shift"), backend, "shift") if _has_axes(shift) else None
    )
    if array is None:
        return backend.xp.reshape(as_parameter(shift, like, "shift"), (1,) * len(shape))
    given = (1,) * (len(shape) - array.ndim) + tuple(array.shape)
    if len(given) > len(shape) or any(a not in (1, b) for a, b in zip(given, shape, strict=True)):
        raise ValueError(
            f"shift has shape {tuple(array.shape)}. Pass a number, or an array that broadcasts to "
            f"{shape}: one for each point, or with a last axis of 1, for each batch item."
        )
    if not backend.xp.isdtype(array.dtype, ("integral", "real floating")):
        raise TypeError(f"shift has dtype {array.dtype}. Pass real numbers.")
    array = backend.cast(backend.xp.reshape(array, given), backend.real_dtype(like.dtype))
    if present is not None and given[-1] > 1:
        some = backend.xp.max(backend.xp.where(present, array, 0.0), axis=-1, keepdims=True)
        array = backend.xp.where(present, array, as_divisor(some))
    return nan_unless(_require_in_range(array, "an array with other values", "shift", True), array)


def _has_axes(x: Any) -> bool:
    return isinstance(x, list | tuple) or bool(getattr(x, "shape", ()))

"""Arrays and numbers that are to be combined with a matrix already at hand."""

import math
from typing import Any

import numpy as np

from gpucur.backends import NUMPY, Array, Backend, backend_of, is_array
from gpucur.fused import as_divisor
from gpucur.inputs.conversion import as_array, working_dtype
from gpucur.inputs.labels import labels_of, match_labels
from gpucur.matrices.finite import nan_unless
from gpucur.matrices.frame import WHOLE, Frame


def from_host(array: Array, backend: Backend) -> Array:
    """A NumPy array on `backend`. It is narrowed on the host, if the device has no 64 bits."""
    if backend is NUMPY or array.dtype.itemsize < 8 or has_double(backend):
        return backend.asarray(array)
    if (
        array.dtype.kind in "iu"
        and -(2**31) <= array.min(initial=0) <= array.max(initial=0) < 2**31
    ):
        return backend.asarray(array.astype(np.int32))
    with np.errstate(over="ignore"):
        return backend.asarray(array.astype("c8" if array.dtype.kind == "c" else "f4"))


def has_double(backend: Backend) -> bool:
    return bool(backend.item_bytes(backend.double_dtype(backend.xp.float32)) == 8)


def as_operand(x: Any, backend: Backend, name: str) -> Array:
    """`x` as an array that can be combined with those of `backend`."""
    if holds_device_arrays(x):
        x = backend.xp.stack([backend.asarray(item) for item in x])
    array = as_array(x, name)
    if not is_array(x):
        return from_host(array, backend)
    require_same_library(backend_of(array), backend, name)
    return array


def holds_device_arrays(x: Any) -> bool:
    """Whether `x` is a list with an array of another library than NumPy in it."""
    return isinstance(x, list | tuple) and any(
        is_array(y) and backend_of(y) is not NUMPY for y in x
    )


def to_backend(x: Any, backend: Backend, name: str) -> Array:
    """Like `as_operand`, but a NumPy array suits any back end."""
    array = as_operand(x, backend, name) if holds_device_arrays(x) else as_array(x, name)
    if backend_of(array) is NUMPY:
        return from_host(array, backend)
    return as_operand(array, backend, name)


def as_multiplicand(
    x: Any, backend: Backend, shape: tuple[int, ...], dtype: Any, side: int, frame: Frame = WHOLE
) -> Array:
    """`x`, ready to meet axis `side` of a matrix of this shape and dtype in a product."""
    labels = (frame.rows, frame.columns)[side].labels
    x = match_labels(x, -1 if len(labels_of(x)) == 1 else -3 - side, labels, "the operand")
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
    value: Any,
    like: Array,
    name: str,
    positive: bool = True,
    features: int = 0,
    batch: tuple[int, ...] = (),
) -> Array:
    """A real number as an array beside `like`; or one for each of the `features` or `batch` items.

    With batch axes, it comes back in a shape that broadcasts against the points. A traced value
    cannot be checked, so a bad one becomes NaN.
    """
    backend = backend_of(like)
    array = as_real(as_operand(value, backend, name) if holds_device_arrays(value) else value, name)
    if array.ndim > 1 and array.shape[-2] != 1:
        array = array[..., None, :]
    _require_parameter_shape(tuple(array.shape), name, features, batch)
    dtype = backend.real_dtype(like.dtype)
    if backend_of(array) is not NUMPY:
        require_same_library(backend_of(array), backend, name)
        array = backend.cast(array, dtype)
        return nan_unless(require_in_range(array, value, name, positive), array)
    with np.errstate(over="ignore"):
        array = np.array(array, f"f{backend.item_bytes(dtype)}")
    require_in_range(array, value, name, positive)
    return backend.asarray(array)


def as_real(value: Any, name: str) -> Array:
    array = value if is_array(value) else np.asarray(value)
    if not backend_of(array).xp.isdtype(array.dtype, ("integral", "real floating")):
        raise TypeError(f"{name} must be a real number, got {value!r}.")
    return array


def _require_parameter_shape(
    shape: tuple[int, ...], name: str, features: int, batch: tuple[int, ...]
) -> None:
    full = (*batch, 1, features or 1)
    pairs = zip(shape[::-1], full[::-1], strict=False)
    batched = batch and 1 < len(shape) <= len(full) and all(a in (1, b) for a, b in pairs)
    if not (batched or shape in ((), (features or None,))):
        wanted = f" or {features} of them, one for each feature" if features else ""
        each = f"; or for each batch item its own, in shape {full}" if batch else ""
        raise ValueError(f"{name} has shape {shape}. Pass one number{wanted}{each}.")


def require_in_range(array: Array, value: Any, name: str, positive: bool) -> Array:
    """Raise unless all of `array` is finite, and maybe positive. If it is traced, give flags."""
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
    """One positive number; or an array that broadcasts to `shape`, which may hold infinity.

    Those of points that are not `present` are not looked at. A bad traced one becomes NaN.
    """
    if not _has_axes(shift):
        return as_parameter(shift, like, "shift")
    backend = backend_of(like)
    xp, array = backend.xp, to_backend(match_labels(shift, -1, labels, "shift"), backend, "shift")
    pairs = zip(array.shape[::-1], shape[::-1], strict=False)
    if array.ndim > len(shape) or any(a not in (1, b) for a, b in pairs):
        raise ValueError(
            f"shift has shape {tuple(array.shape)}. Pass a number, or an array that broadcasts to "
            f"{shape}: one for each point, or with a last axis of 1, for each batch item."
        )
    if not xp.isdtype(array.dtype, ("integral", "real floating")):
        raise TypeError(f"shift has dtype {array.dtype}. Pass real numbers.")
    array = backend.cast(array, backend.real_dtype(like.dtype))
    if present is not None and array.shape[-1] > 1:
        some = xp.max(xp.where(present & (array < math.inf), array, 0.0), axis=-1, keepdims=True)
        array = xp.where(present, array, as_divisor(some))
    valid = (array > 0) & (xp.min(array, axis=-1, keepdims=True) < math.inf)
    if not backend.is_traced(valid) and not xp.all(valid):
        raise ValueError(
            f"shift must be positive in {array.dtype}, and finite for at least one point."
        )
    return nan_unless(valid, array)


def _has_axes(x: Any) -> bool:
    return isinstance(x, list | tuple) or bool(getattr(x, "shape", ()))

"""The values of a kernel's parameters: checked, shown, and given their share of a gradient."""

from typing import Any

import numpy as np

from gpucur.backends import NUMPY, Array, backend_of, is_array
from gpucur.inputs.operands import as_operand, as_real, holds_device_arrays, require_in_range


def own_value(value: Any, name: str, positive: bool = True) -> Any:
    """A float, or an array that the user cannot change, unless it is one that is being trained."""
    if holds_device_arrays(value):
        backends = (backend_of(x) for x in value if is_array(x))
        value = as_operand(value, next(x for x in backends if x is not NUMPY), name)
    array = as_real(value, name)
    backend = backend_of(array)
    require_in_range(array, value, name, positive)
    if backend is not NUMPY:
        return array if getattr(array, "requires_grad", False) else backend.copy(array)
    if not array.ndim:
        return float(array)
    array = np.array(array, float)
    array.flags.writeable = False
    return array


def describe(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}"
    if not is_array(value) or backend_of(value).is_differentiated(value):
        return repr(value)
    numbers = np.asarray(backend_of(value).to_host(value))
    text = np.array2string(numbers, 10**6, separator=", ", formatter={"all": "{:.4g}".format})
    return " ".join(text.split())


def sum_like(X: Array, parameter: Array) -> Array:
    """`X`, added up along the axes over which `parameter` was broadcast."""
    xp = backend_of(X).xp
    extra = X.ndim - parameter.ndim
    axes = [*range(extra), *(extra + i for i, size in enumerate(parameter.shape) if size == 1)]
    axes = [axis for axis in axes if X.shape[axis] != 1]
    return xp.reshape(xp.sum(X, axis=tuple(axes)) if axes else X, parameter.shape)

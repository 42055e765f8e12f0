"""What the array API lacks or does slowly, with one class for each array library."""

from typing import Any

import array_api_compat
import numpy as np

from gpucur.backends.control import Array
from gpucur.backends.numpy import NumPyBackend
from gpucur.backends.portable import Backend
from gpucur.backends.pytree import PyTree, static
from gpucur.backends.random import Random

__all__ = ["NUMPY", "Array", "Backend", "PyTree", "Random", "backend_of", "is_array", "static"]

NUMPY = NumPyBackend(np)


def is_array(x: Any) -> bool:
    """Whether `x` belongs to an array API library."""
    return isinstance(x, np.ndarray) or bool(array_api_compat.is_array_api_obj(x))


def backend_of(x: Array) -> Backend:
    """The back end for the library and device of the array `x`."""
    if isinstance(x, np.ndarray | np.generic):
        return NUMPY
    if array_api_compat.is_jax_array(x):
        from gpucur.backends.jax import BACKEND

        return BACKEND
    if array_api_compat.is_cupy_array(x):
        from gpucur.backends.cupy import CuPyBackend

        return CuPyBackend(array_api_compat.array_namespace(x), x.device)
    return Backend(array_api_compat.array_namespace(x), array_api_compat.device(x))

"""What the array API lacks or does slowly, with one class for each array library."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import array_api_compat
import numpy as np

from gpucur.backends.control import Array, T
from gpucur.backends.numpy import NumPyBackend
from gpucur.backends.numpy_reductions import NAMESPACE
from gpucur.backends.portable import Backend
from gpucur.backends.pytree import PyTree, map_arrays, static
from gpucur.backends.random import Random
from gpucur.backends.workers import Workers

__all__ = [
    "NUMPY",
    "Array",
    "Backend",
    "PyTree",
    "Random",
    "Workers",
    "backend_of",
    "copy_arrays",
    "entry_point",
    "is_array",
    "is_sparse",
    "on_device_of",
    "on_host",
    "static",
]

Function = TypeVar("Function", bound=Callable[..., Any])

NUMPY = NumPyBackend(NAMESPACE)
_NUMPY_TYPES = np.ndarray, np.generic


def is_array(x: Any) -> bool:
    """Whether `x` belongs to an array API library."""
    return isinstance(x, np.ndarray) or bool(array_api_compat.is_array_api_obj(x))


def is_sparse(x: Any) -> bool:
    """Whether `x` is a sparse matrix of SciPy's."""
    return type(x).__module__.startswith("scipy.sparse")


def backend_of(x: Array) -> Backend:
    """The back end for the library and device of the array `x`."""
    if isinstance(x, _NUMPY_TYPES):
        return NUMPY
    if is_sparse(x):  # The points of a kernel.
        return NUMPY
    if array_api_compat.is_jax_array(x):
        from gpucur.backends.jax import BACKEND

        return BACKEND
    if array_api_compat.is_cupy_array(x):
        from gpucur.backends.cupy import CuPyBackend

        return CuPyBackend(array_api_compat.array_namespace(x), x.device)
    if array_api_compat.is_torch_array(x):
        from gpucur.backends.torch import TorchBackend

        return TorchBackend(array_api_compat.array_namespace(x), x.device)
    return Backend(array_api_compat.array_namespace(x), array_api_compat.device(x))


def entry_point(function: Function) -> Function:
    """Run a public function under the settings of its arguments' back end, such as precision."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        found = map(_backend_in, (*arguments, *options.values()))
        backend = next((backend for backend in found if backend is not NUMPY), NUMPY)
        return backend.call(function, *arguments, **options)

    return cast(Function, call)


def _backend_in(x: Any) -> Backend:
    if x is None or isinstance(x, np.ndarray | int | float | str):
        return NUMPY
    if isinstance(x, PyTree):  # A matrix or a result, unless it is still being made.
        return getattr(x, "backend", None) or getattr(x, "_backend", NUMPY)
    if type(x).__module__.startswith("cupyx."):
        x = getattr(x, "data", None)
    return backend_of(x) if is_array(x) and not array_api_compat.is_dask_array(x) else NUMPY


def on_device_of(like: Array, function: Callable[..., Any], *arrays: Any) -> Any:
    """`function(like, *arrays)`, with all the NumPy arrays in them moved to `like`."""
    backend = backend_of(like)
    with backend.context():
        if backend is not NUMPY:
            function, arrays = map_arrays((function, arrays), _NUMPY_TYPES, backend.asarray)
        return function(like, *arrays)


def on_host(X: Array) -> Array:
    return backend_of(X).to_host(X)


def copy_arrays(tree: T, backend: Backend) -> T:
    """`tree`, with arrays of its own. A result must not change when the user's arrays do."""
    return map_arrays(tree, backend.mutable, backend.copy) if backend.mutable else tree

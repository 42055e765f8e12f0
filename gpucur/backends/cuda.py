"""The hand-written CUDA kernels: how each is launched, and its check against its twin."""

import functools
import math
import warnings
from collections.abc import Callable
from importlib import resources
from typing import Any

import array_api_compat
import cupy
import numpy as np

from gpucur.backends.control import Array
from gpucur.backends.portable import Backend
from gpucur.backends.stationary import PROFILES

_THREADS = 256


def source(dtype: str) -> str:
    """The CUDA source for "float32" or "float64"."""
    body = resources.files(__package__).joinpath("kernels.cu").read_text()
    return f"typedef {'float' if dtype == 'float32' else 'double'} T;\n{body}"


@functools.cache
def _kernel(name: str, dtype: str) -> Any:
    return cupy.RawKernel(source(dtype), name)


def _launch(
    name: str, shape: tuple[int, ...], like: Array, *arguments: Any, outputs: int = 1
) -> Array:
    """Run one thread for each entry of `shape`. Python ints are passed as 64 bits."""
    out = cupy.empty((outputs, *shape), dtype=like.dtype)
    count = math.prod(shape)
    typed = tuple(np.int64(x) if isinstance(x, int) else x for x in (out, count, *arguments))
    _kernel(name, like.dtype.name)((-(-count // _THREADS),), (_THREADS,), typed)
    return out


def _packed(*arrays: Array) -> list[Array]:
    return [cupy.ascontiguousarray(array) for array in arrays]


def _strided(X: Array) -> tuple[Array, int, int, int]:
    """`X` with one batch axis, and its strides in entries. A single matrix is never copied."""
    X = X.reshape(-1, *X.shape[-2:]) if X.ndim > 2 else X[None]
    item, down, across = (stride // X.itemsize for stride in X.strides)
    return X, item, down, across


def stationary(X: Array, Y: Array, centre: Array, weights: Array, profile: str) -> Array:
    *batch, m, d = X.shape
    n = Y.shape[-2]
    arguments = *_packed(X, Y, weights), m, n, d, PROFILES.index(profile)
    return _launch("stationary", (*batch, m, n), X, *arguments)[0]


def greedy_update(
    f: Array,
    g: Array,
    w: Array,
    z: Array,
    own: Array,
    parallel: Array,
    pivot: Array,
    penalty: float,
) -> tuple[Array, Array]:
    arrays = _packed(f, g, w, z, own, parallel, pivot.astype(np.int64, copy=False))
    out = _launch("greedy_update", f.shape, f, *arrays, f.shape[-1], np.float64(penalty), outputs=2)
    return out[0], out[1]


def sparse_product(X: Array, transposed: bool, sources: Array, weights: Array, mix: Array) -> Array:
    X = X.mT if transposed else X
    *batch, m, n = X.shape
    blocks, rounds, size = sources.shape
    X, *strides = _strided(X)
    entries = _packed(sources.astype(np.int64, copy=False), weights)
    arguments = X, *entries, blocks * rounds, size, m, n, *strides
    product = _launch("sparse_product", (*batch, size, n), X, *arguments)[0]
    return product if mix is None else mix @ product


def squared_norms(X: Array, axis: int) -> Array:
    X = X if axis == -1 else X.mT
    *batch, vectors, length = X.shape
    X, item, apart, along = _strided(X)
    parts = max(min(32, length), length // 256)
    shape = (*batch, vectors, parts) if along == 1 else (*batch, parts, vectors)
    sums = _launch("squared_norms", shape, X, X, vectors, length, parts, item, apart, along)[0]
    return sums.sum(axis=-1 if along == 1 else -2)


def _samples(name: str, draw: Callable[..., Array], twin: Backend) -> list[tuple[Any, ...]]:
    """Tiny arguments that reach every branch of a kernel."""
    if name == "stationary":
        return [(draw(2, 3, 4), draw(2, 5, 4), draw(2, 1, 4), draw(2, 1, 4), p) for p in PROFILES]
    if name == "greedy_update":
        return [(*(draw(2, 9) for _ in range(5)), draw(2, 1), twin.asarray([[3], [8]]), 10.0)]
    if name == "sparse_product":
        sources = twin.asarray([[[2, 0, 1], [1, 2, 0]], [[3, 5, 4], [5, 4, 3]]])
        weights = twin.xp.where(sources < 5, draw(2, 2, 3), 0.0)
        return [(draw(2, 5, 5), transposed, sources, weights, None) for transposed in (False, True)]
    return [(draw(2, 35, 37), axis) for axis in (-1, -2)]


@functools.cache
def verified(launcher: Callable[..., Any], device: int, dtype: Any) -> bool:
    """Whether a kernel matches its portable twin on this device. If not, it warns once."""
    name, rng = launcher.__name__, np.random.default_rng(0)
    twin = Backend(array_api_compat.array_namespace(cupy.empty(0)), cupy.cuda.Device(device))

    def on_host(results: Any) -> Any:
        return [cupy.asnumpy(x) for x in (results if isinstance(results, tuple) else (results,))]

    try:
        for sample in _samples(name, lambda *shape: twin.asarray(rng.random(shape), dtype), twin):
            found, expected = on_host(launcher(*sample)), on_host(getattr(twin, name)(*sample))
            if not np.allclose(found, expected, rtol=0, atol=2000 * np.finfo(dtype).eps):
                raise ArithmeticError("its result is wrong")
    except Exception as error:  # The compiler, the driver and the runtime each raise their own.
        warnings.warn(
            f"gpucur's CUDA kernel {name!r} failed its check for {dtype} ({error}). "
            "The slower portable code is used in its place.",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True

"""CuPy's back end. Imported only once a CuPy array has been seen."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import cupy
import cupyx
import numpy as np

from gpucur.backends import cupy_linalg
from gpucur.backends.control import Array, T
from gpucur.backends.portable import Backend
from gpucur.backends.random import Random, host_generator
from gpucur.backends.shared_setting import SharedSetting

# cuRAND's range includes 1.
_below_one = cupy.ElementwiseKernel("float32 x", "T y", "y = x < 1 ? x : 0", "gpucur_below_one")


@dataclass
class DeviceRandom(Random):
    """Draws on the device. Its generator is set up by the first draw."""

    seed: int
    device: int

    @functools.cached_property
    def _generator(self) -> Any:
        # Philox's states are cheap to set up, unlike those of CuPy's default generator.
        with cupy.cuda.Device(self.device):
            return cupy.random.Generator(cupy.random.Philox4x3210(self.seed))

    def normal(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return self._generator.standard_normal(shape, dtype=np.float32).astype(dtype, copy=False)

    def uniform(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return _below_one(self._generator.random(shape, dtype=np.float32), cupy.empty(shape, dtype))


@contextlib.contextmanager
def _full_precision() -> Iterator[None]:
    """`CUPY_TF32=1` would leave float32 products 10 bits."""
    from cupy._core import _routines_linalg as products

    before = {kind: products.get_compute_type(kind) for kind in "fF"}
    try:
        for kind in before:
            products.set_compute_type(kind, products.COMPUTE_TYPE_DEFAULT)
        yield
    finally:
        for kind, setting in before.items():
            products.set_compute_type(kind, setting)


_NO_TF32 = SharedSetting(_full_precision)


_set = cupy.ElementwiseKernel(
    "I place, T value",
    "raw T values",
    "values[(place % values.size() + values.size()) % values.size()] = value",
    "gpucur_put",
)


class CuPyBackend(Backend):
    form = "cuda"

    @property
    def on_gpu(self) -> bool:
        return True

    @property
    def block_entries(self) -> int:
        # A few blocks are alive at once. A power of two keeps the order of sums steady.
        room = max(self.memory(), 1) // 128
        return min(super().block_entries, 1 << max(16, room.bit_length() - 1))

    @contextlib.contextmanager
    def context(self) -> Iterator[None]:
        # Failures of LAPACK are expected at a low rank, and dealt with.
        with cupy.cuda.Device(self.device.id), cupyx.errstate(linalg="ignore"), _NO_TF32.held():
            yield

    def shortcut(
        self, condition: Callable[[], Array], cheap: Callable[[], T], full: Callable[[], T]
    ) -> T:
        # The test would wait for the device.
        return full()

    def any(self, flags: Array) -> Array:
        return flags.reshape(()) if flags.size == 1 else flags.any()

    def to_host(self, X: Array) -> Any:
        return cupy.asnumpy(X)

    def memory(self) -> int:
        with cupy.cuda.Device(self.device.id):
            pool = cupy.get_default_memory_pool()
            free = self.device.mem_info[0] + pool.free_bytes()
            return int(min(free, (pool.get_limit() or math.inf) - pool.used_bytes()))

    def take(self, values: Array, indices: Array) -> Array:
        return values.take(indices) if values.ndim == 1 else super().take(values, indices)

    def put(self, values: Array, places: Array, value: float) -> Array:
        if values.ndim == 1:
            _set(places, values.dtype.type(value), values)
        else:
            cupy.put_along_axis(
                values, cupy.broadcast_to(places, (*values.shape[:-1], places.shape[-1])), value, -1
            )
        return values

    def random(self, rng: Any) -> Random:
        return DeviceRandom(int(host_generator(rng).integers(2**63)), self.device.id)

    def eye(self, size: int, dtype: Any) -> Array:
        with cupy.cuda.Device(self.device.id):
            return cupy_linalg.identity(max(size, 1), cupy.empty((size, size), dtype))

    def cholesky_and_inverse(self, G: Array) -> tuple[Array, Array]:
        return cupy_linalg.cholesky_and_inverse(G) if G.size else (G, G)

    def triangular_inverse(self, L: Array) -> Array:
        return cupy_linalg.triangular_inverse(L) if L.size else L

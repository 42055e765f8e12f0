"""CuPy's back end. Imported only once a CuPy array has been seen."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import cupy
import cupyx
import numpy as np

from gpucur.backends.control import Array, T
from gpucur.backends.portable import Backend
from gpucur.backends.random import Random, host_generator
from gpucur.backends.shared_setting import SharedSetting


@dataclass
class DeviceRandom(Random):
    """Draws on the device."""

    generator: Any

    def normal(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return self.generator.standard_normal(shape, dtype=np.float32).astype(dtype, copy=False)

    def uniform(self, shape: tuple[int, ...], dtype: Any) -> Array:
        # cuRAND's range includes 1.
        return (self.generator.random(shape, dtype=np.float32) % 1).astype(dtype, copy=False)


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
_sound = cupy.ReductionKernel(
    "T pivot, T own, T squares",
    "bool all",
    "pivot > 0 && abs(squares - own) <= own / 1000",
    "a && b",
    "all = a",
    "true",
    "gpucur_cholesky_is_sound",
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
            values[places] = value
        else:
            cupy.put_along_axis(
                values, cupy.broadcast_to(places, (*values.shape[:-1], places.shape[-1])), value, -1
            )
        return values

    def random(self, rng: Any) -> Random:
        with self.context():
            return DeviceRandom(cupy.random.default_rng(int(host_generator(rng).integers(2**63))))

    def cholesky_and_inverse(self, G: Array) -> tuple[Array, Array]:
        # A failure gives arbitrary values, and asking for the status would wait for the device. It
        # shows in a pivot, or in rows whose lengths do not give back the diagonal.
        L = cupy.linalg.cholesky(G)
        pivots, own = (X.diagonal(0, -2, -1).real for X in (L, G))
        sound = _sound(pivots, own, cupy.square(cupy.abs(L)).sum(axis=-1), axis=-1)
        L = cupy.where(sound[..., None, None], L, math.nan)
        return L, self.triangular_inverse(L)

    def triangular_inverse(self, L: Array) -> Array:
        # Late, because it loads CUDA libraries that a plain `import cupy` does not need.
        from cupyx.scipy.linalg import solve_triangular

        identity = cupy.broadcast_to(self.eye(L.shape[-1], L.dtype), L.shape).copy()
        return solve_triangular(L, identity, lower=True, check_finite=False)

"""CuPy's back end. Imported only once a CuPy array has been seen."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import cupy
import numpy as np

from gpucur.backends.control import Array
from gpucur.backends.portable import Backend
from gpucur.backends.random import Random, host_generator


@dataclass
class DeviceRandom(Random):
    """Draws on the device."""

    generator: Any

    def normal(self, shape: tuple[int, ...], dtype: Any) -> Array:
        return self.generator.standard_normal(shape, dtype=np.float32).astype(dtype, copy=False)

    def uniform(self, shape: tuple[int, ...], dtype: Any) -> Array:
        # cuRAND's range includes 1.
        return (self.generator.random(shape, dtype=np.float32) % 1).astype(dtype, copy=False)


class CuPyBackend(Backend):
    form = "cuda"

    @property
    def on_gpu(self) -> bool:
        return True

    def context(self) -> AbstractContextManager[Any]:
        # A new object each time, because older releases cannot enter one twice.
        device: AbstractContextManager[Any] = cupy.cuda.Device(self.device.id)
        return device

    def to_host(self, X: Array) -> Any:
        return cupy.asnumpy(X)

    def memory(self) -> int | None:
        return int(self.device.mem_info[1])

    def random(self, rng: Any) -> Random:
        with self.context():
            return DeviceRandom(cupy.random.default_rng(int(host_generator(rng).integers(2**63))))

    def cholesky_and_inverse(self, G: Array) -> tuple[Array, Array]:
        # A failure gives arbitrary values. Asking for the status would wait for the device.
        L = cupy.linalg.cholesky(G)
        return L, self.triangular_inverse(L)

    def triangular_inverse(self, L: Array) -> Array:
        # Late, because it loads CUDA libraries that a plain `import cupy` does not need.
        from cupyx.scipy.linalg import solve_triangular

        identity = cupy.zeros_like(L) + self.eye(L.shape[-1], L.dtype)
        return solve_triangular(L, identity, lower=True, check_finite=False)

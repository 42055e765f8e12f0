"""CuPy's kernels. Imported only once a CuPy array has been seen."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import cupy
import numpy as np

from gpucur.backends import batched, cuda
from gpucur.backends.control import Array
from gpucur.backends.portable import Backend
from gpucur.backends.random import Random, host_generator

#: cuSOLVER's SVD is batched up to this size.
_BATCHED_SVD_SIZE = 32
#: With more features, a matrix product beats one thread's loop over them.
_FUSED_FEATURES = 64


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

    def exp_in_place(self, X: Array) -> Array:
        return cupy.exp(X, out=X)

    def stationary(self, X: Array, Y: Array, centre: Array, weights: Array, profile: str) -> Array:
        if X.shape[-1] > _FUSED_FEATURES and profile not in ("laplacian", "matern12"):
            return super().stationary(X, Y, centre, weights, profile)
        return self._fused(cuda.stationary, X)(X, Y, centre, weights, profile)

    def greedy_update(self, f: Array, g: Array, w: Array, *rest: Any) -> tuple[Array, Array]:
        f, g = self._fused(cuda.greedy_update, w)(f, g, w, *rest)
        return f, g

    def sparse_product(
        self, X: Array, transposed: bool, sources: Array, weights: Array, mix: Array
    ) -> Array:
        return self._fused(cuda.sparse_product, X)(X, transposed, sources, weights, mix)

    def squared_norms(self, X: Array, axis: int, factor: Array = None) -> Array:
        if factor is not None:
            return super().squared_norms(X, axis, factor)
        return self._fused(cuda.squared_norms, X)(X, axis)

    def _fused(self, launcher: Callable[..., Any], like: Array) -> Any:
        """`launcher` if it serves this dtype and has passed its check; else its portable twin."""
        twin = Backend(self.xp, self.device)
        if not self.is_complex(like.dtype) and cuda.verified(launcher, self.device.id, like.dtype):
            return launcher
        return getattr(twin, launcher.__name__)

    def cholesky_and_inverse(self, G: Array) -> tuple[Array, Array]:
        # A failure gives arbitrary values. Asking for the status would wait for the device.
        L = cupy.linalg.cholesky(G)
        return L, self.triangular_inverse(L)

    def triangular_inverse(self, L: Array) -> Array:
        # Late, because it loads CUDA libraries that a plain `import cupy` does not need.
        from cupyx.scipy.linalg import solve_triangular

        identity = cupy.zeros_like(L) + self.eye(L.shape[-1], L.dtype)
        return solve_triangular(L, identity, lower=True, check_finite=False)

    def householder_lq(self, X: Array) -> tuple[Array, Array]:
        return batched.householder_lq(self, X) if X.ndim > 2 else super().householder_lq(X)

    def svd(self, X: Array) -> tuple[Array, Array, Array]:
        if X.ndim > 2 and max(X.shape[-2:]) > _BATCHED_SVD_SIZE:
            return batched.svd(self, X)
        return super().svd(X)

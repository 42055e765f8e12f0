"""How a CUDA kernel is launched, and checked against its portable twin.

Each thread computes one output on its own, with no shared memory and no barrier. So a plain loop
over the threads runs the same source on a CPU. Arrays are C-contiguous unless strides are passed.
"""

import functools
import math
import warnings
from collections.abc import Callable
from importlib import resources
from typing import Any, cast

import cupy
import numpy as np

from gpucur.backends.control import Array
from gpucur.fused.dispatch import Operation

_THREADS = 256
_PRELUDE = """typedef long long I;
#define THREAD(count) const I t = (I)blockIdx.x * blockDim.x + threadIdx.x; if (t >= (count)) return
"""


def source(folder: str, dtype: str) -> str:
    """The CUDA source in a folder of this package, for "float32" or "float64"."""
    body = resources.files(f"{__package__}.{folder}").joinpath("kernel.cu").read_text()
    return f"typedef {'float' if dtype == 'float32' else 'double'} T;\n{_PRELUDE}{body}"


@functools.cache
def _kernel(folder: str, dtype: str) -> Any:
    return cupy.RawKernel(source(folder, dtype), folder)


def launch(
    folder: str, shape: tuple[int, ...], like: Array, *arguments: Any, outputs: int = 1
) -> Array:
    """Run one thread for each entry of `shape`. Python ints are passed as 64 bits."""
    out = cupy.empty((outputs, *shape), dtype=like.dtype)
    count = math.prod(shape)
    typed = tuple(np.int64(x) if isinstance(x, int) else x for x in (out, count, *arguments))
    _kernel(folder, like.dtype.name)((-(-count // _THREADS),), (_THREADS,), typed)
    return out


def packed(*arrays: Array) -> list[Array]:
    return [cupy.ascontiguousarray(array) for array in arrays]


def strided(X: Array) -> tuple[Array, int, int, int]:
    """`X` with one batch axis, and its strides in entries. A single matrix is never copied."""
    X = X.reshape(-1, *X.shape[-2:]) if X.ndim > 2 else X[None]
    item, down, across = (stride // X.itemsize for stride in X.strides)
    return X, item, down, across


def checked_on(samples: Callable[..., Any], twin: Any) -> Callable[[Operation], Operation]:
    """Use a launcher only for real dtypes, and once it has matched `twin` on this device.

    `samples(draw)` gives tiny arguments that reach every branch of the kernel.
    """

    def decorate(launcher: Operation) -> Operation:
        def call(X: Array, *rest: Any) -> Any:
            usable = X.dtype.kind == "f" and verified(launcher, twin, samples, X.device.id, X.dtype)
            return launcher(X, *rest) if usable else NotImplemented

        return cast(Operation, call)

    return decorate


@functools.cache
def verified(launcher: Any, twin: Any, samples: Any, device: int, dtype: Any) -> bool:
    """Whether a kernel matches its portable twin on this device. If not, it warns once."""
    rng = np.random.default_rng(0)

    def on_host(results: Any) -> Any:
        return [cupy.asnumpy(x) for x in (results if isinstance(results, tuple) else (results,))]

    try:
        for sample in samples(lambda *shape: cupy.asarray(rng.random(shape), dtype)):
            found, expected = on_host(launcher(*sample)), on_host(twin.__wrapped__(*sample))
            if not np.allclose(found, expected, rtol=0, atol=2000 * np.finfo(dtype).eps):
                raise ArithmeticError("its result is wrong")
    except Exception as error:  # The compiler, the driver and the runtime each raise their own.
        warnings.warn(
            f"gpucur's CUDA kernel {launcher.__name__!r} failed its check for {dtype} ({error}). "
            "The slower portable code is used in its place.",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True

"""How a CUDA kernel is launched, and checked against its portable twin.

In most kernels each thread computes one output on its own. A sequential loop instead gets one team
of threads for each batch item. Arrays are C-contiguous unless strides are passed.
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

THREADS = 256
Macros = tuple[tuple[str, Any], ...]


def source(folder: str, dtype: str, macros: Macros = ()) -> str:
    """The CUDA source in a folder of this package, for "float32" or "float64"."""
    prelude, body = (
        resources.files(__package__).joinpath(path).read_text()
        for path in ("prelude.cuh", f"{folder}/kernel.cu")
    )
    number = "float" if dtype == "float32" else "double"
    lines = (f"#define {name} {value}\n" for name, value in (("THREADS", THREADS), *macros))
    return f"typedef {number} T;\n{''.join(lines)}{prelude}{body}"


@functools.cache
def _kernel(name: str, dtype: str, macros: Macros) -> Any:
    """`name` is a folder, or "folder.function" if the function has a name of its own."""
    return cupy.RawKernel(source(name.partition(".")[0], dtype, macros), name.rpartition(".")[2])


def launch(
    name: str,
    shape: tuple[int, ...],
    like: Array,
    *arguments: Any,
    outputs: int = 1,
    dtype: Any = None,
) -> Array:
    """Run one thread for each entry of `shape`."""
    out = cupy.empty((outputs, *shape), dtype or like.dtype)
    count = math.prod(shape)
    launch_teams(name, -(-count // THREADS), like, out, count, *arguments)
    return out


def launch_teams(name: str, teams: int, like: Array, *arguments: Any, macros: Macros = ()) -> None:
    """Python ints are passed as 64 bits, and floats as doubles."""
    typed = (
        np.int64(x) if isinstance(x, int) else np.float64(x) if isinstance(x, float) else x
        for x in arguments
    )
    _kernel(name, like.dtype.name, macros)((teams,), (THREADS,), tuple(typed))


def contiguous(*arrays: Array) -> list[Array]:
    return [cupy.ascontiguousarray(array) for array in arrays]


def strided(X: Array) -> tuple[Array, int, int, int]:
    """`X` with one batch axis, and its strides in entries. A single matrix is never copied."""
    X = X.reshape(-1, *X.shape[-2:]) if X.ndim > 2 else X[None]
    item, down, across = (stride // X.itemsize for stride in X.strides)
    return X, item, down, across


def checked_on(
    samples: Callable[..., Any], twin: Any, variant: Callable[..., Any] = lambda *_: ()
) -> Callable[[Operation], Operation]:
    """Use a launcher only for real dtypes, and once it has matched `twin` on this device.

    `samples(draw, *variant)` gives tiny arguments that reach every branch of the kernel. If it is
    compiled in several forms, `variant(*arguments)` says which is needed, or None if none will do.
    """

    def decorate(launcher: Operation) -> Operation:
        @functools.wraps(launcher)
        def call(X: Array, *rest: Any) -> Any:
            form = variant(X, *rest) if X.dtype.kind == "f" else None
            usable = form is not None and verified(
                launcher, twin, samples, X.device.id, X.dtype, form
            )
            return launcher(X, *rest) if usable else NotImplemented

        return cast(Operation, call)

    return decorate


@functools.cache
def verified(launcher: Any, twin: Any, samples: Any, device: int, dtype: Any, form: Any) -> bool:
    """Whether a kernel matches its portable twin on this device. If not, it warns once."""
    rng = np.random.default_rng(0)

    def on_host(results: Any) -> Any:
        arrays = results if isinstance(results, tuple) else (results,)
        return [cupy.asnumpy(x) for x in arrays if x is not None]

    try:
        for sample in samples(lambda *shape: cupy.asarray(rng.random(shape), dtype), *form):
            results = launcher(*sample), getattr(twin, "__wrapped__", twin)(*sample)
            for found, expected in zip(*map(on_host, results), strict=True):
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

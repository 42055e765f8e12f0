"""`python -m gpucur.check`: test and time every back end that is installed.

It exits with 1 if any result is wrong or any CUDA kernel falls back to the portable code; and with
`--require-gpu`, also if nothing ran on a GPU.
"""

import argparse
import contextlib
import importlib
import os
import platform
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import gpucur
from gpucur.backends import Array, backend_of

BACKENDS = ("numpy", "jax", "cupy", "torch")


def converter(name: str) -> Callable[[Any], Array]:
    """A function that copies a NumPy array to this library's best device. Raises if it has none."""
    module = importlib.import_module("jax.numpy" if name == "jax" else name)
    options = {"device": "cuda"} if name == "torch" and module.cuda.is_available() else {}
    module.asarray(np.zeros(1, np.float32), **options)
    return lambda X: module.asarray(X, **options)


class _Case(NamedTuple):
    name: str
    compute: Callable[[], Array]
    #: The exact answer from NumPy, and the relative error allowed.
    expected: Any
    allowed: float


def _cases(library: str, array: Callable[[Any], Array]) -> Iterator[_Case]:
    rng = np.random.default_rng(0)
    yield from _decompositions(library, array, rng)
    yield from _kernel_methods(array, rng)
    if library in ("jax", "torch"):
        yield _gradient(library, array, rng)


def _decompositions(
    library: str, array: Callable[[Any], Array], rng: np.random.Generator
) -> Iterator[_Case]:
    def cur(A: Array, rank: int = 70, **options: Any) -> Array:
        return gpucur.cur(A, rank, rng=0, **options).to_dense()

    U, V = (np.linalg.qr(rng.standard_normal((size, 100)))[0] for size in (2000, 1000))
    s = 0.9 ** np.arange(100)
    dense = (U * s) @ V.T
    A = array(dense.astype(np.float32))
    best = float(np.linalg.norm(s[70:]) / np.linalg.norm(s))
    yield _Case("cur", partial(cur, A), dense, 5 * best)
    yield _Case("cur, lu", partial(cur, A, method="lu"), dense, 15 * best)
    if library == "jax":
        yield _Case("cur, jit", partial(sys.modules["jax"].jit(cur), A), dense, 5 * best)

    def in_double() -> Array:
        wide = sys.modules["jax"].enable_x64(True) if library == "jax" else contextlib.nullcontext()
        with wide:
            return cur(array(dense), 100)

    yield _Case("cur, float64", in_double, dense, 1e-11)
    if library in ("numpy", "cupy"):
        left, right = (
            rng.random(shape) * (rng.random(shape) < 0.1) for shape in ((900, 9), (9, 700))
        )
        module = (
            importlib.import_module("cupyx.scipy.sparse") if library == "cupy" else scipy.sparse
        )
        sparse = scipy.sparse.csr_matrix(left @ right, dtype=np.float32)
        yield _Case("cur, sparse", lambda: cur(module.csr_matrix(sparse), 9), left @ right, 1e-4)
    items = (rng.standard_normal((64, 120, 40)) * 0.5 ** np.arange(40)).astype(np.float32)
    batch = array(items)
    yield _Case("batched svd", lambda: gpucur.linalg.svd(batch).S, np.linalg.svdvals(items), 1e-5)


def _kernel_methods(array: Callable[[Any], Array], rng: np.random.Generator) -> Iterator[_Case]:
    points = rng.standard_normal((1500, 2)).astype(np.float32)
    kernel = np.exp(-0.5 * ((points[:, None] - points) ** 2).sum(axis=-1))
    K = gpucur.KernelMatrix(array(points), gamma=0.5)
    yield _Case("nystrom", lambda: gpucur.nystrom(K, 120, rng=0).to_dense(), kernel, 1e-4)
    y = np.sin(points[:, 0])
    yield _Case("K @ x", lambda: K @ array(y), kernel @ y, 1e-5)
    fitted = kernel @ np.linalg.solve(kernel + 0.1 * np.eye(len(y)), y)
    fit = partial(gpucur.regress, K, y, shift=0.1, rng=0)
    yield _Case("regress", lambda: fit(120).predict(K.X), fitted, 3e-3)
    yield _Case("neighbours", lambda: fit(30, neighbors=30).predict(K.X), fitted, 1e-2)
    noisy = array(y[:400] + 0.3 * rng.standard_normal(400, np.float32))
    rough = gpucur.KernelMatrix(K.X[:400, :], kernel="matern")
    yield _Case("tune", lambda: np.array(gpucur.tune(rough, noisy, rng=0).shift), 0.09, 0.3)


def _gradient(library: str, array: Callable[[Any], Array], rng: np.random.Generator) -> _Case:
    """Against a central difference on NumPy."""
    points = rng.standard_normal((300, 3))

    def logdet(scale: Array, X: Array) -> Array:
        K = gpucur.KernelMatrix(X, length_scale=scale)
        return gpucur.nystrom(K, indices=range(20)).logdet(0.1)

    def slope() -> Array:
        scale, X = array(np.ones((), np.float32)), array(points.astype(np.float32))
        if library == "jax":
            return sys.modules["jax"].grad(logdet)(scale, X)
        return sys.modules["torch"].autograd.grad(logdet(scale.requires_grad_(), X), scale)[0]

    expected = (logdet(1 + 1e-5, points) - logdet(1 - 1e-5, points)) / 2e-5
    return _Case("gradient", slope, expected, 1e-2)


def _passes(name: str, compute: Callable[[], Array], expected: Any, allowed: float) -> bool:
    def on_host() -> Any:
        result = compute()
        return backend_of(result).to_host(result)

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "gpucur's CUDA kernel")
            on_host()
            start = time.perf_counter()
            found = on_host()
            seconds = time.perf_counter() - start
    except Exception as error:
        print(f"  {name:12} FAILED  {type(error).__name__}: {error}")
        return False
    size = np.linalg.norm(found - expected) / np.linalg.norm(expected)
    verdict = "ok" if size <= allowed else "FAILED"
    print(f"  {name:12} {verdict:7} error {size:.1e} (limit {allowed:.0e}) {seconds * 1e3:8.1f} ms")
    return bool(size <= allowed)


def describe_device(name: str, device: Any) -> str:
    """What a bug report needs to know of it."""
    library = sys.modules[name]
    if name == "cupy":
        runtime = library.cuda.runtime
        return (
            f"{runtime.getDeviceProperties(device.id)['name'].decode()} (compute capability "
            f"{device.compute_capability}, {device.mem_info[1] / 2**30:.0f} GiB, CUDA driver "
            f"{runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()})"
        )
    if name == "torch" and device.type == "cuda":
        return f"{library.cuda.get_device_name(device)} (CUDA {library.version.cuda})"
    return str(getattr(device, "device_kind", device))


def main(names: tuple[str, ...] = BACKENDS, require_gpu: bool = False) -> int:
    """Print a report, and return the exit status."""
    verdicts = []
    has_used_gpu = False
    print(f"gpucur {gpucur.__version__}, Python {platform.python_version()}, {platform.platform()}")
    for name in names:
        try:
            array = converter(name)
        except Exception as error:  # A missing driver has an error class in each library.
            print(f"{name}: skipped, {type(error).__name__}: {str(error).partition(chr(10))[0]}")
            continue
        probe = array(np.zeros(1, np.float32))
        has_used_gpu |= backend_of(probe).on_gpu
        print(f"{name} {sys.modules[name].__version__} on {describe_device(name, probe.device)}:")
        verdicts += [_passes(*case) for case in _cases(name, array)]
    if require_gpu and not has_used_gpu:
        print("FAILED: nothing ran on a GPU.")
        return 1
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m gpucur.check", description=__doc__)
    parser.add_argument("--require-gpu", action="store_true", help="fail if there is none")
    # JAX would otherwise claim three quarters of the device, before CuPy and PyTorch have a turn.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    sys.exit(main(require_gpu=parser.parse_args().require_gpu))

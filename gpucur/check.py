"""`python -m gpucur.check`: test and time every back end that is installed.

It exits with 1 if any result is wrong or any CUDA kernel falls back to the portable code.
"""

import importlib
import platform
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import gpucur
from gpucur.backends import Array, backend_of

BACKENDS = ("numpy", "jax", "cupy", "torch")


def converter(name: str) -> Callable[[Any], Array]:
    """A function that copies a NumPy array to this library's best device. Raises if it has none."""
    module = importlib.import_module("jax.numpy" if name == "jax" else name)
    options = {"device": "cuda"} if name == "torch" and module.cuda.is_available() else {}
    module.asarray(np.zeros(1, np.float32), **options)
    return lambda X: module.asarray(X, **options)


def _cases(array: Callable[[Any], Array]) -> Iterator[tuple[str, Callable[[], Array], Any, float]]:
    """Each name, computation, exact answer from NumPy, and the relative error allowed."""
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((size, 100)))[0] for size in (2000, 1000))
    s = 0.9 ** np.arange(100)
    dense = ((U * s) @ V.T).astype(np.float32)
    A = array(dense)
    best = float(np.linalg.norm(s[70:]) / np.linalg.norm(s))
    yield "cur", lambda: gpucur.cur(A, 70, rng=0).to_dense(), dense, 5 * best
    yield "cur, lu", lambda: gpucur.cur(A, 70, method="lu", rng=0).to_dense(), dense, 15 * best
    points = rng.standard_normal((1500, 2)).astype(np.float32)
    kernel = np.exp(-0.5 * ((points[:, None] - points) ** 2).sum(axis=-1))
    K = gpucur.KernelMatrix(array(points), gamma=0.5)
    yield "nystrom", lambda: gpucur.nystrom(K, 120, rng=0).to_dense(), kernel, 1e-4
    y = np.sin(points[:, 0])
    fitted = kernel @ np.linalg.solve(kernel + 0.1 * np.eye(len(y)), y)
    yield "K @ x", lambda: K @ array(y), kernel @ y, 1e-5
    yield "regress", lambda: gpucur.regress(K, y, 120, shift=0.1, rng=0).predict(K.X), fitted, 3e-3
    near = partial(gpucur.regress, K, y, 30, shift=0.1, neighbors=30, rng=0)
    yield "neighbours", lambda: near().predict(K.X), fitted, 1e-2
    noisy = array(y + 0.3 * rng.standard_normal(len(y), np.float32))
    rough = gpucur.KernelMatrix(K.X[:400, :], kernel="matern")
    yield (
        "tune",
        lambda: array(np.array(float(gpucur.tune(rough, noisy[:400], rng=0).shift))),
        0.09,
        0.3,
    )

    items = (rng.standard_normal((64, 120, 40)) * 0.5 ** np.arange(40)).astype(np.float32)
    batch = array(items)
    yield "batched svd", lambda: gpucur.linalg.svd(batch).S, np.linalg.svdvals(items), 1e-5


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


def _describe_device(name: str, device: Any) -> str:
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


def main(names: tuple[str, ...] = BACKENDS) -> int:
    """Print a report, and return the exit status."""
    verdicts = []
    print(f"gpucur {gpucur.__version__}, Python {platform.python_version()}, {platform.platform()}")
    for name in names:
        try:
            array = converter(name)
        except Exception as error:  # A missing driver has an error class in each library.
            print(f"{name}: skipped, {type(error).__name__}: {str(error).partition(chr(10))[0]}")
            continue
        version, device = sys.modules[name].__version__, array(np.zeros(1, np.float32)).device
        print(f"{name} {version} on {_describe_device(name, device)}, float32:")
        verdicts += [_passes(*case) for case in _cases(array)]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())

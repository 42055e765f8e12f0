"""Timing, memory, tables and figures."""

import argparse
import contextlib
import importlib.util
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np

from gpucur.backends import backend_of
from gpucur.check import BACKENDS, converter

#: Dask imports CuPy if it is installed, so having been imported does not mean being in use.
_in_use = set()


def chosen_backend():
    """From `--backend`: a function that copies a NumPy array there. Peers stay on NumPy."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--backend", choices=BACKENDS, default="numpy")
    array = use(parser.parse_args().backend)
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    return array


def use(name):
    """A function that copies a NumPy array to this library. With no GPU, CuPy gets a stand-in."""
    _in_use.add(name)
    if name == "cupy" and importlib.util.find_spec("cupy") and not _has_gpu():
        _in_use.add("stand-in")
        importlib.import_module("tests.cupy.standin").install()
    return converter(name)


def _has_gpu():
    """Asked in another process, because the stand-in must be in place before CuPy is imported."""
    code = "import cupy; cupy.zeros(1)"
    return not subprocess.run([sys.executable, "-c", code], capture_output=True).returncode


def on_standin():
    return "stand-in" in _in_use


def host(x):
    return np.asarray(backend_of(x).to_host(x))


def finished(result):
    """Wait until the devices have done what they were given."""
    if jax := sys.modules.get("jax"):
        jax.block_until_ready(result)
    if "cupy" in _in_use:
        sys.modules["cupy"].cuda.get_current_stream().synchronize()
    if (torch := sys.modules.get("torch")) and torch.cuda.is_available():
        torch.cuda.synchronize()
    return result


def race(contestants, rounds=7, warm=True):
    """Median seconds and last result of each function.

    They take turns, so that a slow spell of the machine hits all alike. With several rounds and
    `warm`, each timed call follows an untimed one of its own, which absorbs compilation and the
    other libraries' spinning threads.
    """
    times, results = {name: [] for name in contestants}, {}
    for _ in range(rounds):
        for name, function in contestants.items():
            if warm and rounds > 1:
                finished(function())
            start = time.perf_counter()
            results[name] = finished(function())
            times[name].append(time.perf_counter() - start)
    return {name: float(np.median(seconds)) for name, seconds in times.items()}, results


def peak_bytes(function):
    """The most that NumPy and Python hold during the call, beyond what they held before."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def table(title, header, rows):
    """Print a Markdown table; floats get three significant digits."""
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{x:#.3g}".rstrip(".") if isinstance(x, float) else str(x) for x in row)
        print("| " + " | ".join(cells) + " |", flush=True)


@contextlib.contextmanager
def figure(name, rows, columns):
    """Axes, in reading order, for a picture in docs/figures."""
    from matplotlib.figure import Figure

    size = (6, 4) if rows * columns == 1 else (min(4 * columns, 16), 3 * rows)
    picture = Figure(size, layout="constrained")
    yield list(picture.subplots(rows, columns, squeeze=False).flat)
    picture.savefig(Path(__file__).parents[1] / "docs" / "figures" / f"{name}.png", dpi=80)


@contextlib.contextmanager
def cluster():
    """Two worker processes on loopback, with one thread each."""
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, **options) as workers,
        Client(workers, direct_to_workers=True) as client,
    ):
        yield client

"""Timing, memory and tables."""

import time
import tracemalloc

import numpy as np


def race(contestants, rounds=7):
    """Median seconds and last result of each function.

    They take turns, so that a slow spell of the machine hits all alike. With several rounds, each
    timed call follows an untimed one of its own, which absorbs compilation and the other
    libraries' spinning threads.
    """
    times, results = {name: [] for name in contestants}, {}
    for _ in range(rounds):
        for name, function in contestants.items():
            if rounds > 1:
                function()
            start = time.perf_counter()
            results[name] = function()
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

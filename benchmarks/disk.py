"""Time and peak resident memory on a 6 GB file. It needs that much room in the temporary folder."""

import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import gpucur
from benchmarks.harness import table

SHAPE, INNER, RANK = (30000, 25000), 400, 100


def write(path):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((size, INNER)))[0] for size in SHAPE)
    with path.open("wb") as file:
        for block in np.array_split(U / np.arange(1, INNER + 1), 60):
            (block @ V.T).tofile(file)


def measure(path, method):
    A, start = np.memmap(path, float, "r", shape=SHAPE), time.perf_counter()
    f = gpucur.cur(A, RANK, method=method, rng=0)
    seconds = time.perf_counter() - start
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024
    best = np.linalg.norm(1 / np.arange(RANK + 1, INNER + 1))
    return [
        f"`{method}`",
        "{} x {}".format(*f.U.shape),
        seconds,
        round(peak / 1e6),
        float(f.error(A) / best),
    ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "A.bin"))
        # A new process for each, because the peak never falls.
        with ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
        ) as pool:
            rows = [
                pool.submit(measure, path, m).result() for m in ("greedy", "lu", "near_optimal")
            ]
    table(
        f"A memory map of {SHAPE}, rank {RANK}",
        ["method", "kept", "seconds", "peak MB", "error over the best"],
        rows,
    )

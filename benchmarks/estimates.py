"""An estimate of a call's time on a GPU, from the work that it asks of the stand-in for one.

Nothing here is a measurement of time. Every figure of a device is an assumption.
"""

import math
from typing import NamedTuple
from unittest import mock

import numpy as np

from tests.cupy import standin
from tests.cupy.standin.runtime import calls, factorisations, products

#: Seconds for a launch, a wait, and a step of a loop that runs on one multiprocessor.
LAUNCH, WAIT, STEP = 8e-6, 30e-6, 3e-6
#: Bytes a second that one multiprocessor reads.
ONE_TEAM = 60e9
#: Public timings of cuSOLVER on square matrices, on various devices: sizes, and milliseconds.
#: They are from pull requests of MLX, FlagGems and PyTorch, and issues of tenferro-rs.
TIMINGS = {
    "potrf": ((128, 512, 2048), (0.08, 0.19, 0.95)),
    "geqrf": ((256, 512, 1024), (0.6, 1.5, 3.8)),
    "getrf": ((128,), (0.4,)),
    "syevd": ((64,), (0.8,)),
    "gesvd": ((256, 400), (23, 48)),
}
#: The routines that have no timing of their own are priced as these.
ALIKE = {"trsm": "potrf", "orgqr": "geqrf", "ungqr": "geqrf", "syevj": "syevd", "gesvdj": "syevd"}
SORT = 2e-4
#: The share of its maker's peak rates that a device is taken to reach.
EFFICIENCY = 0.7


class Device(NamedTuple):
    """Operations a second in single and double precision, and bytes a second."""

    single: float
    double: float
    bandwidth: float

    def seconds(self, operations, size, itemsize=4):
        rate = self.single if itemsize == 4 else self.double
        return max(operations / rate, size / self.bandwidth) / EFFICIENCY


DEVICES = {"A100": Device(19.5e12, 9.7e12, 1555e9), "T4": Device(8.1e12, 0.25e12, 320e9)}


class Work(NamedTuple):
    launches: int
    waits: int
    #: For each term of the estimate, its pieces: operations, bytes, and the bytes in a number.
    pieces: dict
    #: Seconds that do not depend on the device's rates.
    sequential: float

    def total(self, which):
        return sum(piece[which] for pieces in self.pieces.values() for piece in pieces)

    def terms(self, device):
        """They are added, though on a device the launches overlap the rest."""
        return {
            "launches": self.launches * LAUNCH + self.waits * WAIT,
            "small solves": self.sequential,
        } | {name: sum(device.seconds(*x) for x in pieces) for name, pieces in self.pieces.items()}


def solver_seconds(name, size):
    """Between the timed sizes, by a power law; beyond them, in proportion to the size."""
    sizes, times = TIMINGS[ALIKE.get(name, name)]
    nearest = np.clip(size, sizes[0], sizes[-1])
    return 1e-3 * math.exp(np.interp(*map(np.log, (nearest, sizes, times)))) * size / nearest


def work_of(function):
    """Of a second call: the first compiles and checks kernels."""
    from gpucur.fused import launch

    kernel, own, steps = launch._kernel, [], []

    def recorded(name, *variant):
        def run(teams, threads, arguments):
            operations, size, seconds = _cost(name, *arguments)
            own.append((operations, size, 4 if variant[0] == "float32" else 8))
            steps.append(seconds)
            kernel(name, *variant)(teams, threads, arguments)

        return run

    def afresh():
        for record in (own, steps, products, factorisations):
            record.clear()
        standin.state().bytes, before = 0, calls.copy()
        function()
        solved.append(calls - before)

    solved = []
    with mock.patch.object(launch, "_kernel", recorded):
        counts = standin.counted(afresh)
    pieces = {
        "products": [
            (2 * m * n * k, (m * n + n * k + k * m) * dtype.itemsize, dtype.itemsize)
            for (m, n, k), dtype in products
        ],
        "our kernels": own,
        "entrywise": [(0, standin.state().bytes, 4)],
    }
    solves = sum(solver_seconds(*call) for call in factorisations)
    solves += SORT * sum(count for name, count in solved[-1].items() if name.endswith("sort"))
    return Work(*counts, pieces, solves + sum(steps))


def _cost(name, *arguments):
    """The operations, bytes and sequential seconds of one of our kernels."""
    arrays = [x for x in arguments if not np.isscalar(x)]
    sizes, size = [int(x) for x in arguments if np.isscalar(x)], sum(x.nbytes for x in arrays)
    match name:
        case "stationary":
            return arrays[0].size * (3 * sizes[2] + 20), size, 0
        case "stationary.product":
            m, n, features, *_, vectors, _ = sizes
            return m * n * (3 * features + 20 + 2 * vectors), size, 0
        case "stationary.slopes":
            return arrays[-1].size * (7 * sizes[2] + 60), size, 0
        case "nearest":
            return int(arrays[4].get().sum()) * 3 * sizes[2], size, 0
        case "conditional":
            _, _, count, rank, width, _ = sizes
            gathered = arrays[1].nbytes * count * (rank + width)
            return 2 * arrays[3].size * (rank + count), size - arrays[5].nbytes + gathered, 0
        case "greedy" | "elimination":
            return 0, size, sizes[1] * (STEP + math.prod(sizes[:2]) * arrays[1].itemsize / ONE_TEAM)
        case "factorisations.reflections":
            return (
                0,
                size,
                2 * min(sizes) * (STEP + math.prod(sizes) * arrays[0].itemsize / ONE_TEAM),
            )
    return 0, size, 0

"""Launches and waits of the main calls, counted on the real CuPy over the stand-in for a GPU.

The ranks are those of full-size jobs. The inputs, and Nystrom's blocks with them, are scaled down.
"""

from unittest import mock

import numpy as np

import gpucur
from benchmarks.harness import table
from gpucur.backends import Backend
from tests.cupy import standin


def counts():
    standin.install()
    import cupy

    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((size, 800)))[0] for size in (4000, 2000))
    A, batch, X = (
        cupy.asarray(x, "f4")
        for x in (
            (U / np.arange(1, 801)) @ V.T,
            rng.normal(size=(8, 120, 40)),
            rng.normal(size=(10**6 // 64, 16)),
        )
    )
    yield "default `cur`, rank 200", standin.counted(lambda: gpucur.cur(A, 200, rng=0))
    yield (
        '`cur(method="lu")`, rank 200',
        standin.counted(lambda: gpucur.cur(A, 200, method="lu", rng=0)),
    )
    yield "`linalg.svd` of a batch of 120 x 40", standin.counted(lambda: gpucur.linalg.svd(batch))
    K = gpucur.KernelMatrix(X)
    with mock.patch.object(Backend, "block_entries", 2**24 // 64):
        found = standin.counted(lambda: gpucur.nystrom(K, 1000, rng=0))
    yield "default `nystrom`, a million points, rank 1000", found


if __name__ == "__main__":
    table("CuPy", ["call", "launches", "waits"], [[name, *found] for name, found in counts()])

"""Kernel evaluations and memory."""

import tracemalloc

import numpy as np
import pytest

from gpucur import KernelMatrix, nystrom
from gpucur.selection.cholesky import GreedyCholesky
from tests.cases import (
    gaussian,
)


@pytest.mark.parametrize(("n", "rank"), [(2000, 100), (20000, 300)])
def test_about_one_column_is_evaluated_for_each_pivot(n, rank):
    entries = []

    def counting(P, Q):
        entries.append(len(P) * len(Q))
        return np.exp(-0.2 * ((P[:, None] - Q) ** 2).sum(axis=-1))

    nystrom(KernelMatrix(gaussian((n, 4)), kernel=counting), rank, method="rpcholesky", rng=0)
    assert rank * n <= sum(entries) <= 1.08 * (rank + 1) * n
    entries.clear()
    nystrom(KernelMatrix(gaussian((n, 4)), kernel=counting), rank, rng=0)
    assert sum(entries) <= 1.08 * (rank + 1) * n + 10 * GreedyCholesky().sizes(n, rank)[0] ** 2


def test_memory_is_little_more_than_the_factor():
    points = gaussian((100_000, 16), np.float32)
    tracemalloc.start()
    f = nystrom(KernelMatrix(points), 200, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.3 * f.factor.nbytes


def test_a_factor_too_large_for_memory_is_refused_before_any_evaluation():
    calls = []
    lazy = KernelMatrix(np.zeros((2_000_000, 1)), kernel=lambda P, Q: calls.append(1) or P @ Q.T)
    with pytest.raises(MemoryError, match=r"2,000,000 x 1,000,000 would need 24,000\.0 GB"):
        nystrom(lazy, 1_000_000)
    assert len(calls) == 1  # The one entry that tells the dtype.

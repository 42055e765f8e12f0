"""What the memory cannot hold is refused before any work, and what it can hold is not."""

import tracemalloc

import numpy as np
import pytest

import gpucur
from gpucur.backends import NUMPY
from tests.cases import gaussian
from tests.libraries import da


@pytest.mark.parametrize("shape", [(900, 700), (5000, 200), (200, 5000)])
@pytest.mark.parametrize("method", ["auto", "lu", "leverage"])
@pytest.mark.parametrize("verb", [gpucur.cur, gpucur.interpolative])
def test_the_estimate_is_within_a_factor_two_of_the_peak(verb, method, shape, monkeypatch):
    A = gaussian(shape)
    verb(A, 80, method=method, rng=0)
    tracemalloc.start()
    verb(A, 80, method=method, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setattr(type(NUMPY), "memory", lambda self: 3 * peak // 2)
    verb(A, 80, method=method, rng=0)
    monkeypatch.setattr(type(NUMPY), "memory", lambda self: peak // 2)
    with pytest.raises(MemoryError):
        verb(A, 80, method=method, rng=0)


def unused(P, Q):
    assert len(P) * len(Q) == 1, "work began"
    return P @ Q.T


@pytest.mark.parametrize(
    "call",
    [
        lambda K: gpucur.linalg.randomized_svd(K, 2, oversample=10**6),
        lambda K: gpucur.cur(K, 2, method=gpucur.UCS(exact=True)),
        lambda K: gpucur.nystrom(K, 2, method=gpucur.Leverage(exact=True)),
        lambda K: gpucur.leverage_scores(K, 2, method="exact"),
        lambda K: gpucur.analysis.spectrum(K, 10**5),
        lambda K: gpucur.nystrom(gpucur.KernelMatrix(da.from_array(K.X), kernel=unused), 10**6),
    ],
)
def test_too_large_a_request_is_refused_before_any_work(call):
    with pytest.raises(MemoryError):
        call(gpucur.KernelMatrix(np.ones((10**6, 1)), kernel=unused))

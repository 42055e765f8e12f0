"""The number of landmarks from `tol`."""

import warnings

import numpy as np
import pytest

from gpucur import nystrom
from tests.cases import (
    assert_close,
)
from tests.decompositions.nystrom.cases import OWN, K, gram
from tests.libraries import host


@pytest.mark.parametrize("core", ["standard", "modified"])
@pytest.mark.parametrize("method", [*OWN, "greedy"])
def test_tolerance_is_met_near_the_smallest_rank(eager, method, core):
    f = nystrom(eager.array(K), tol=1e-2, method=method, core=core, rng=0)
    assert np.trace(K - host(f.to_dense())) <= 1e-2 * 200
    assert nystrom(K, int(0.7 * f.rank), method=method, rng=0).trace_error > 1e-2 * 200
    assert nystrom(eager.array(K), 9, tol=1e-2, method=method, core=core, rng=0).rank == 9


def test_tolerance_grows_its_buffers_and_finds_a_true_rank(lib):
    A = gram(600, 300)
    f = nystrom(lib.array(A), tol=1e-9, rng=0)
    assert f.rank == 300
    assert_close(f.transform(lib.array(A[:5])), host(f.factor)[:5], 1e-9)


@pytest.mark.parametrize("method", ["rpcholesky", "uniform"])
def test_a_tolerance_below_rounding_stops(method):
    A = np.diag(np.r_[np.ones(5), np.zeros(95)]) if method == "rpcholesky" else gram(100, 5)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "tol=1e-30 is below the rounding error")
        assert nystrom(A, tol=1e-30, method=method, rng=0).rank <= 16
    with pytest.warns(RuntimeWarning, match="below the rounding error"):
        nystrom(np.eye(9, dtype=np.float32), tol=1e-12)

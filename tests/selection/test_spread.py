"""The points of a regression's pool that are to reach every region."""

import numpy as np
import pytest

import gpucur
from gpucur.backends import NUMPY
from gpucur.selection.landmarks.spread import far_apart
from tests.cases import gaussian

#: Twelve clusters that cannot see each other, from 2048 points down to one.
CLUSTER = np.repeat(np.arange(12), 2 ** np.arange(12)[::-1])
POINTS = 0.05 * gaussian((len(CLUSTER), 2)) + 10.0 * CLUSTER[:, None]


def reached(K, count, seed, chances=None):
    diagonal = K.diagonal().real
    chances = np.ones_like(diagonal) if chances is None else chances
    return far_apart(K, diagonal, chances, count, NUMPY.random(seed))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("amplitude", [1e-25, 1.0, 1e25])
def test_every_cluster_is_reached_however_rare(dtype, amplitude):
    K = amplitude * gpucur.KernelMatrix(POINTS.astype(dtype), length_scale=1.0)
    for seed in range(5):
        flags = reached(K, 32, seed)
        assert flags.sum() <= 32
        assert set(CLUSTER[flags]) == set(range(12))


def test_a_point_with_no_chance_is_never_drawn():
    chances = 1.0 * (CLUSTER >= 9)
    flags = reached(gpucur.KernelMatrix(POINTS, length_scale=1.0), 32, 0, chances)
    assert set(CLUSTER[flags]) == {9, 10, 11}


def test_a_bulk_that_is_nearly_explained_is_not_flagged_wholesale():
    # The bulk's residuals are above rounding, but their power underflows beside the outliers'.
    points = np.concatenate([1e-7 * gaussian((2000, 50)), 50 * np.eye(2, 50)])
    flags = reached(gpucur.KernelMatrix(points, length_scale=1.0), 32, 0)
    assert flags.sum() <= 32
    assert flags[-2:].all()

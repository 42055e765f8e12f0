"""How many landmarks a model with neighbours is worth."""

import math

import numpy as np

from gpucur.decompositions.nystrom import nystrom
from gpucur.fused.conditional import gather
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.models.neighbours.conditioning import Group, condition
from gpucur.models.neighbours.search import Index, Known

#: The fewest and the most landmarks, and the most entries of all the points' features.
_FEWEST, _MOST, _ENTRIES = 128, 2048, 24_000_000
#: Twice the landmarks must lower the squared error by this share, to be worth their time.
_WORTH = 0.05
_PROBES = 200


def worthwhile_rank(
    K: KernelMatrix, shift: float, neighbors: int, generator: np.random.Generator
) -> int:
    """By the squared error that the model itself expects at a few held-out points.

    The first j of a Cholesky factor's landmarks give its first j features, so one factor of a
    sample tells that error for every rank.
    """
    backend, n = K.backend, K.shape[-1]
    ranks = [_FEWEST << i for i in range(int(math.log2(_MOST / _FEWEST)) + 1)]
    ranks = [k for k in ranks if k * n <= _ENTRIES and k + 2 * _PROBES < n]
    if len(ranks) < 2:
        return _FEWEST
    order = backend.asarray(generator.permutation(n), backend.default_dtype("indexing"))
    probes, rest = K.down.take(order[:_PROBES]), K.on(K.down.take(order[_PROBES:]))
    some = rest.on(rest.down.array[: min(4 * ranks[-1], n - _PROBES), :])
    f = nystrom(some, ranks[-1], method="rpcholesky", rng=generator)
    shifts = backend.zeros((n - _PROBES,), K.dtype) + shift
    none = rest.down.array[:, :1] * 0
    near = Index(Known(rest, none, shifts, 1), shifts > 0).find(
        probes, none[:_PROBES, :], 2 * neighbors or 1
    )
    xp = backend.xp
    points = gather(rest.down.array, near)
    table = xp.reshape(f.transform(xp.reshape(points, (-1, points.shape[-1]))), (-1, ranks[-1]))
    places = xp.reshape(backend.arange(table.shape[0]), near.shape)
    places = places if neighbors else xp.full_like(places, -1)
    own, costs = f.transform(probes), []
    for k in ranks:
        group = Group(points, shift + 0 * points[..., 0], table[:, :k], places)
        left = float(xp.mean(condition(K, k, group, probes, own[:, :k]).variance))
        # Each weight that is learned adds about 1 / n of what is left.
        costs.append(math.log((left + shift) + left * k / n) + _WORTH * math.log2(k))
    return ranks[int(np.argmin(costs))]

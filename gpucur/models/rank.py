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
#: To be worth their time, more landmarks must lower the squared error by the first share for each
#: doubling, and by the second if they bring the features to the most entries.
_PER_DOUBLING, _AT_MOST_ENTRIES = 0.005, 0.05
#: Up to so many landmarks, and entries of the features, the time is small beside that of tuning.
_CHEAP, _CHEAP_ENTRIES = 512, 2**23
_PROBES = 200


def worthwhile_rank(
    K: KernelMatrix, shift: float, neighbors: int, generator: np.random.Generator
) -> int:
    """By the squared error that the model itself expects at a few held-out points."""
    n = K.shape[-1]
    ranks = [_FEWEST << i for i in range(int(math.log2(_MOST / _FEWEST)) + 1)]
    ranks = [k for k in ranks if k * n <= _ENTRIES and 3 * k < n]
    fewest = max((k for k in ranks if k <= _CHEAP and k * n <= _CHEAP_ENTRIES), default=_FEWEST)
    ranks = [k for k in ranks if k >= fewest]
    if len(ranks) < 2:
        return fewest
    best = _best_of(ranks[:2], K, shift, neighbors, generator)
    return best if best in (fewest, ranks[-1]) else _best_of(ranks, K, shift, neighbors, generator)


def _best_of(
    ranks: list[int], K: KernelMatrix, shift: float, neighbors: int, generator: np.random.Generator
) -> int:
    """The first j landmarks of a Cholesky factor give its first j features, so one serves all."""
    backend = K.backend
    n = K.shape[-1]
    order = backend.asarray(generator.permutation(n), backend.default_dtype("indexing"))
    probes = K.down.take(order[:_PROBES])
    rest = K.on(K.down.take(order[_PROBES:]))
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
    own = f.transform(probes)
    costs = []
    for k in ranks:
        group = Group(points, shift + 0 * points[..., 0], table[:, :k], places)
        left = float(xp.mean(condition(K, k, group, probes, own[:, :k]).variance))
        # Each weight that is learned adds about 1 / n of what is left.
        error = left + shift + left * k / n
        price = _PER_DOUBLING * math.log2(k) + _AT_MOST_ENTRIES * k * n / _ENTRIES
        costs.append(math.log(error) + price)
    return ranks[int(np.argmin(costs))]

"""Choosing the landmarks of a regression."""

from dataclasses import dataclass
from typing import Any

from gpucur.backends import Array, Random
from gpucur.decompositions.indices import run_selecting
from gpucur.decompositions.nystrom import factors, local, remote
from gpucur.decompositions.nystrom.request import Request, landmark_points
from gpucur.decompositions.regress import moments
from gpucur.decompositions.regress.data import Data
from gpucur.fused import as_divisor, promoted, real_part
from gpucur.kernels.matrix import KernelMatrix
from gpucur.matrices import Matrix
from gpucur.selection import Selector
from gpucur.selection.cholesky import RPCholesky
from gpucur.selection.regression import forward_selection
from gpucur.selection.uniform import Uniform

#: Pivoting holds a factor. On more points than give it this many entries, it sees a sample.
_FACTOR_ENTRIES = 2**24
#: The supervised choice sees at most this many points, or this many for each landmark.
_MOST_POINTS, _POINTS_PER_LANDMARK = 2**16, 64


@dataclass(frozen=True)
class Supervised(RPCholesky):
    """From a pool, the landmarks that lower the ridge loss most (Smola and Bartlett, 2001).

    The pool has pivots of randomly pivoted Cholesky, which reach every region, and points drawn
    uniformly, which follow the bulk of the data.
    """

    name = "supervised"


def chosen(K: Matrix, diagonal: Array, data: Data, request: Request) -> Array:
    """The indices of the landmarks, for a constant K."""
    chooser, count, random, backend = request.chooser, request.size, request.random, K.backend
    if isinstance(chooser, Selector):
        return run_selecting(chooser, local.select, K, random, count=count)
    if not isinstance(chooser, Supervised):
        if remote.on_cluster(K):
            return remote.by_pivoting(K, diagonal, random, chooser, count, None).indices
        return backend.run(
            _pivots, K, diagonal, random, rule=chooser, count=count, most=_FACTOR_ENTRIES // count
        )
    return backend.run(_supervised, K, diagonal, data, random, count=count)


def pool_size(count: int) -> int:
    return 2 * count + min(count, 32)


def block_of(K: Matrix, indices: Array, points: Any) -> Array:
    """The landmarks' own part of the kernel matrix."""
    return K.submatrix(indices) if points is None else points.kernel(points.X, points.X)


def _sample(K: Matrix, size: int, random: Random) -> Array | None:
    """The indices of `size` points; None if those would be nearly all, or K has no points."""
    if not isinstance(K, KernelMatrix) or K.Y is not None or 5 * size > 4 * K.shape[-1]:
        return None
    return Uniform().columns(K, size, random)


def _pivots(K: Any, diagonal: Array, random: Random, *, rule: Any, count: int, most: int) -> Array:
    take, sample = K.backend.take, _sample(K, max(most, 6 * count), random)
    if sample is None:
        return factors.by_pivoting(K, diagonal, random, rule=rule, count=count).indices
    part = K.landmarks(sample)
    return take(
        sample,
        factors.by_pivoting(part, take(diagonal, sample), random, rule=rule, count=count).indices,
    )


def _supervised(K: Any, diagonal: Array, data: Data, random: Random, *, count: int) -> Array:
    backend, pool = K.backend, _pool(K, diagonal, random, count)
    H, overlaps = _normal_equations(K, pool, diagonal, data, random, count)
    places, clear = forward_selection(
        lambda rows: backend.take_rows(H, rows),
        lambda rows: backend.take_columns(backend.take_rows(H, rows), rows).mT,
        real_part(backend.diagonal(H)),
        overlaps,
        count,
    )
    # Where rounding error decided, the pool's own order is better: it has the pivots first.
    xp, order = backend.xp, backend.arange(pool.shape[-1])
    kept = xp.any((places[..., None] == order) & clear[..., None], axis=-2)
    merits = backend.cast(xp.where(kept, pool.shape[-1] - order, -order), xp.float32)
    return backend.take(pool, backend.largest(merits, count))


def _pool(K: Any, diagonal: Array, random: Random, count: int) -> Array:
    backend, n, some = K.backend, K.shape[-1], max(1, count // 2)
    xp = backend.xp
    if remote.on_cluster(K):
        pivots = remote.by_pivoting(K, diagonal, random, RPCholesky(), some, None).indices
    else:
        pivots = _pivots(K, diagonal, random, rule=RPCholesky(), count=some, most=4096)
    draws = 1 + random.uniform((n,), xp.float32) + xp.zeros_like(diagonal, dtype=xp.float32)
    draws = xp.where(diagonal > 0, backend.put(draws, pivots, 2.0), 0.0)
    return backend.largest(draws, min(pool_size(count), n))


def _normal_equations(
    K: Any, pool: Array, diagonal: Array, data: Data, random: Random, count: int
) -> tuple[Array, Array]:
    """`C^H C + shift W` and `C^H y`, for the pool's columns C and its block W."""
    backend, n, points = K.backend, K.shape[-1], landmark_points(K, pool)
    xp = backend.xp
    # These bring every entry to at most 1, so that the sums of squares stay in range.
    sizes, top = backend.take(diagonal, pool), xp.max(diagonal, axis=-1, keepdims=True)
    scales = (1 / as_divisor(xp.sqrt(xp.abs(sizes)) * xp.sqrt(top)))[..., None]
    W = block_of(K, pool, points) * scales * scales.mT
    if (sample := _sample(K, max(_MOST_POINTS, _POINTS_PER_LANDMARK * count), random)) is not None:
        K, data, diagonal = K.landmarks(sample), data.part(sample), backend.take(diagonal, sample)
    gram, overlaps, *_ = moments.of_columns(K, pool, points, scales, data, diagonal)
    if data.unit is not None:  # The targets count by their own sizes.
        overlaps = overlaps * (data.unit / xp.max(data.unit, axis=-1, keepdims=True))
    # Fewer points need a smaller shift to give the same fit.
    gram, W = promoted(gram, W * (data.least[..., None] * K.shape[-1] / n))
    return backend.cast(gram + W, data.y.dtype), backend.cast(overlaps, data.y.dtype)

"""An exact answer on matrices of low rank, for a choice of landmarks that could miss part of it.

A draw may miss rare points, and spend its places on duplicates. A selector may not see small points
below the rounding error of large ones.
"""

import math
from functools import partial
from typing import Any

from gpucur.backends import Array, Random, backend_of
from gpucur.fused import abs2, as_divisor, at_least, real_part, squared_norms
from gpucur.fused.triangular import mixed
from gpucur.kernel_matrices.landmarks import Landmarks, has_points, landmarks_at
from gpucur.linalg.roots import inverse_root, rounding_share
from gpucur.linalg.sampling import priorities
from gpucur.matrices import Matrix, entry_noise
from gpucur.selection.cholesky import PivotedCholesky
from gpucur.selection.landmarks.partial_cholesky import by_pivoting

#: The points that were missed most are pivoted among, as many as give a factor of this size.
_POOL_ENTRIES = 2**22


def complete(
    K: Any, diagonal: Array, indices: Array, random: Random, importance: Array = None
) -> Array:
    """`indices`; or pivots, if as many explain every point to rounding and these do not."""
    backend, n, count = K.backend, K.shape[-1], indices.shape[-1]
    if count >= n:
        return indices
    xp, noise = backend.xp, rounding_share(entry_noise(K), count)
    draws = random.uniform((n,), xp.float32)
    wanted = diagonal > 0 if importance is None else diagonal * importance > 0

    # If K's rank is at most the count, a few more points cannot raise it beyond.
    extra = min(max(16, count // 8), n - count)
    others = backend.largest(backend.put(xp.where(wanted, draws, -1.0), indices, -2.0), extra)
    W = K.submatrix(xp.concat([indices, others], axis=-1))
    suspect = _numerical_rank(W, 2 * noise) < count + extra / 4

    def inspect() -> Array:
        landmarks = landmarks_at(K, indices)
        mixer = inverse_root(W[..., :count, :count], noise / 4, 1.0)[0]
        shares = 1 - explained(K, landmarks, mixer) / as_divisor(diagonal)
        shares = xp.where(wanted, at_least(shares, 0.0), 0.0)
        shares = shares if importance is None else shares * importance
        missed = suspect & (xp.max(shares, axis=-1) > 16 * noise)
        return backend.cond(backend.any(missed), lambda: pivot(shares, missed), lambda: indices)

    def pivot(shares: Array, missed: Array) -> Array:
        part, own, size = K, diagonal, max(4 * count, _POOL_ENTRIES // count)
        if has_points(K):
            order = backend.put(priorities(backend, shares, draws), indices, math.inf)
            pool = backend.largest(xp.where(wanted, order, -1.0), min(size, n))
            part, own = K.on(K.down.take(pool)), backend.take(diagonal, pool)
        pivots, factor = by_pivoting(
            part, own, random.branch(0), rule=PivotedCholesky(), count=count
        )
        left = xp.where(own > 0, 1 - squared_norms(factor.R, -2) / as_divisor(own), 0.0)
        exact = missed & (xp.mean(left, axis=-1) <= 8 * noise)
        return xp.where(
            exact[..., None], pivots if part is K else backend.take(pool, pivots), indices
        )

    return backend.cond(backend.any(suspect), inspect, lambda: indices)


def explained(K: Matrix, landmarks: Landmarks, mixer: Array) -> Array:
    """The diagonal of their Nystrom approximation, for a triangular mixer. No factor is held."""
    return landmarks.map_blocks(K, partial(_squared_features, mixer))


def _squared_features(mixer: Array, C: Array) -> Array:
    return squared_norms(mixed(mixer, C, True), -2)


def _numerical_rank(W: Array, noise: float) -> Array:
    """`sum(value / (value + noise))`, over the eigenvalues of W with its diagonal made one."""
    backend = backend_of(W)
    xp, own = backend.xp, real_part(backend.diagonal(W))
    inverse, succeeded = inverse_root(W, noise, noise)
    shares = 1 - noise * own * xp.sum(abs2(inverse), axis=-2)
    # Rounding errors beyond the noise show only where eigenvalues are that small.
    return xp.where(succeeded, xp.sum(xp.where(own > 0, shares, 0.0), axis=-1), 0.0)

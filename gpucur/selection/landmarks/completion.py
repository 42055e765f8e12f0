"""An exact answer on matrices of low rank, for a choice of landmarks that could miss part of it.

A draw may miss rare points, and spend its places on duplicates. A selector may not see small points
below the rounding error of large ones.
"""

import math
from functools import partial
from typing import Any

from gpucur.backends import Array, Random, backend_of
from gpucur.fused import as_divisor, at_least, real_part, squared_norms
from gpucur.fused.triangular import mixed
from gpucur.kernel_matrices.landmarks import Landmarks, has_points, is_distributed, landmarks_at
from gpucur.linalg.roots import inverse_root, rounding_share, unit_scales
from gpucur.linalg.sampling import chances_of, priorities
from gpucur.matrices import Matrix, entry_noise
from gpucur.selection.cholesky import PivotedCholesky
from gpucur.selection.landmarks.partial_cholesky import by_pivoting

#: The points that were missed most are pivoted among, as many as give a factor of this size.
_POOL_ENTRIES = 2**22
#: If more points were missed than that pool holds, it is drawn again, up to this many times in all.
_ROUNDS = 4


def complete(
    K: Any, diagonal: Array, indices: Array, random: Random, importance: Array = None
) -> Array:
    """`indices`; or pivots, if as many explain every point to rounding and these do not."""
    backend, n, count = K.backend, K.shape[-1], indices.shape[-1]
    if count >= n:
        return indices
    xp, noise = backend.xp, rounding_share(entry_noise(K), count)
    draws, chances = random.uniform((n,), xp.float32), chances_of(diagonal, importance)

    def repair(indices: Array, shares: Array, missed: Array, random: Random) -> tuple[Array, Array]:
        """The new indices, and whether points outside the pool may still be missed."""
        part, own, size = K, diagonal, max(4 * count, _POOL_ENTRIES // count)
        pool, crowded = None, xp.zeros_like(missed)
        if has_points(K) and (size < n or is_distributed(K)):
            order = backend.put(priorities(backend, shares, draws), indices, math.inf)
            pool = backend.largest(xp.where(chances > 0, order, -1.0), min(size, n))
            part, own = K.on(K.down.take(pool)), backend.take(diagonal, pool)
            crowded = xp.count_nonzero(shares > 16 * noise, axis=-1) > size - count
        # Only complete pivoting wastes no place, and keeps the pivots' block well conditioned.
        pivots, factor = by_pivoting(part, own, random, rule=PivotedCholesky(), count=count)
        left = xp.where(own > 0, 1 - squared_norms(factor.R, -2) / as_divisor(own), 0.0)
        exact = missed & (xp.mean(left, axis=-1) <= 8 * noise)
        pivots = pivots if pool is None else backend.take(pool, pivots)
        return xp.where(exact[..., None], pivots, indices), exact & crowded

    def inspect(state: tuple[Array, ...]) -> tuple[Array, ...]:
        rounds, indices, suspect = state
        landmarks = landmarks_at(K, indices)
        mixer = inverse_root(landmarks.block(K), noise / 4, 1.0)[0]
        shares = at_least(1 - explained(K, landmarks, mixer) / as_divisor(diagonal), 0.0) * chances
        missed = suspect & (xp.max(shares, axis=-1) > 16 * noise)
        return rounds + 1, *backend.cond(
            backend.any(missed),
            lambda: repair(indices, shares, missed, random.branch(rounds)),
            lambda: (indices, missed),
        )

    # If K's rank is at most the count, a few more points cannot raise it beyond.
    extra = min(max(16, count // 8), n - count)
    others = backend.largest(backend.put(xp.where(chances > 0, draws, -1.0), indices, -2.0), extra)
    rank = _numerical_rank(K.submatrix(xp.concat([indices, others], axis=-1)), 2 * noise)
    start: tuple[Array, ...] = backend.asarray(0), indices, rank < count + extra / 4
    return backend.while_loop(lambda s: (s[0] < _ROUNDS) & backend.any(s[2]), inspect, start)[1]


def explained(K: Matrix, landmarks: Landmarks, mixer: Array) -> Array:
    """The diagonal of their Nystrom approximation, for a triangular mixer. No factor is held."""
    return landmarks.map_blocks(K, partial(_squared_features, mixer))


def _squared_features(mixer: Array, C: Array) -> Array:
    return squared_norms(mixed(mixer, C, True), -2)


def _numerical_rank(W: Array, noise: float) -> Array:
    """`sum(value / (value + noise))`, over the eigenvalues of W with its diagonal made one."""
    backend = backend_of(W)
    xp, scales = backend.xp, unit_scales(real_part(backend.diagonal(W)))[..., None]
    unit = W * scales * scales.mT + noise * backend.eye(W.shape[-1], W.dtype)
    lost = noise * squared_norms(backend.cholesky_and_inverse(unit)[1], -2)
    # Rounding errors beyond the noise show only where eigenvalues are that small.
    return xp.sum(xp.where(lost < 2, 1 - lost, -math.inf), axis=-1)

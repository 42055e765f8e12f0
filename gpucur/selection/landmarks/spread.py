"""Points that reach every region, by randomly pivoted Cholesky in blocks.

A round keeps all the points that it draws, even if some are alike. That suits a pool, from which
another step chooses, and it needs no sequential elimination. To waste few draws on a dense region
that is nearly explained, a draw goes by a power of the share of a point that is left.
"""

from typing import Any

from gpucur.backends import Array, Random
from gpucur.fused import as_divisor, conj, squared_norms
from gpucur.linalg.roots import rounding_share, unit_scales
from gpucur.linalg.sampling import priorities
from gpucur.matrices import Matrix, entry_noise

_ROUNDS, _POWER = 8, 4
#: A point counts as explained within this multiple of the pivots' jitter.
_EXPLAINED = 8


def far_apart(K: Matrix, diagonal: Array, chances: Array, count: int, random: Random) -> Array:
    """Flags for about `count` points, drawn by their `chances` and their residuals."""
    backend, (*batch, n) = K.backend, diagonal.shape
    xp, steps = backend.xp, -(-count // _ROUNDS)
    rounds, jitter = count // steps, rounding_share(entry_noise(K), count)
    # The factor is that of K with a unit diagonal, so every point keeps its own digits.
    scales = unit_scales(diagonal)
    sizes = chances * diagonal / as_divisor(xp.max(diagonal, axis=-1, keepdims=True))

    def one_round(i: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        R, left, reached = state
        weights = xp.where(left > _EXPLAINED * jitter, left**_POWER * sizes, 0.0)
        order = priorities(backend, weights, random.branch(i).uniform((n,), xp.float32))
        drawn, known = backend.largest(order, steps), backend.filled(R, i * steps)
        rows = K.rows(drawn) * backend.take(scales, drawn)[..., None] * scales[..., None, :]
        rows = rows - conj(backend.take_columns(known, drawn)) @ known
        block = backend.take_columns(rows, drawn).mT + jitter * backend.eye(steps, K.dtype)
        inverse = backend.cholesky_and_inverse(block)[1]
        new = xp.where(xp.isfinite(inverse), inverse, 0.0) @ rows
        reached = reached | ((order >= backend.take(order, drawn[..., -1:])) & (order > 0))
        return backend.set_rows(R, i * steps, new), left - squared_norms(new, -2), reached

    start: tuple[Array, ...] = (
        backend.zeros((*batch, rounds * steps, n), K.dtype),
        xp.ones_like(diagonal),
        diagonal < 0,
    )
    return backend.loop(0, rounds, one_round, start)[-1]

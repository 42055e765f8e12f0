"""Forward selection for least squares: the columns that explain a target best, one by one."""

import math
from collections.abc import Callable
from typing import Any

from gpucur.backends import Array, backend_of
from gpucur.fused import abs2, adjoint, conj, over_largest, squared_norms
from gpucur.fused.greedy import Scores, gram_steps
from gpucur.linalg.gram import principal_block
from gpucur.linalg.roots import unit_scales

#: The number of rounds, and the shortlist that each steps through. On a GPU, a round's launches
#: and small factorisations cost more than a long shortlist.
_ROUNDS, _GPU_ROUNDS = (16, 256), (6, 768)
#: Up to this many columns are one shortlist.
_ALL_LISTED = 512
#: Each column's own noise, in eps of its squared length: the normal equations resolve no less.
_NOISE = 32


def forward_selection(
    gram_rows: Callable[[Array], Array],
    gram_block: Callable[[Array], Array],
    lengths: Array,
    overlaps: Array,
    count: int,
    pursuit: Array | None = None,
    bias: Array | None = None,
) -> tuple[Array, Array]:
    """`count` columns of a matrix C, for targets Y; and which stood clear of rounding error.

    `lengths` holds their squared norms, and `overlaps` is `C^H Y`. The two functions give rows of
    `C^H C`, and a principal block of it. With weights for `pursuit`, each step instead takes the
    largest weighted overlap with the residual, as orthogonal matching pursuit does. A column
    with an infinite `bias` comes first, or if that is negative, last.
    """
    backend = backend_of(lengths)
    xp = backend.xp
    *batch, n = lengths.shape
    most, least = _GPU_ROUNDS if backend.on_gpu else _ROUNDS
    steps = _round_length(n, count, most) if pursuit is None else 1
    rounds = -(-count // steps)
    least = n if n <= _ALL_LISTED else least
    listed = 1 if steps == 1 else min(n, max(least, 4 * steps))
    # On unit columns and a unit target, every score lies between 0 and 1.
    scales = unit_scales(lengths)
    overlaps = over_largest(overlaps * scales[..., None])
    # Pursuit never divides by what is left of a column, so it needs far less protection.
    noise = backend.eps(lengths.dtype) * (_NOISE * math.sqrt(count) if pursuit is None else 2)

    def one_round(i: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        b, g, barred, W, indices, clear = state
        # Once the target is explained, the most independent column goes first.
        f = squared_norms(b, -1) + (noise * g) ** 2 + barred
        short = backend.largest(f / (g + noise) if pursuit is None else f * pursuit, listed)
        own = backend.take(scales, short)
        known = backend.take_columns(backend.filled(W, i * steps), short)
        H = gram_block(short) * own[..., None] * own[..., None, :] - conj(known) @ known.mT
        part = backend.take_rows(b, short)
        zero = 0 * own
        scores = Scores(
            backend.take(f, short), backend.take(g, short), zero + noise, zero, zero + noise**2
        )
        places = gram_steps(H, part @ adjoint(part), scores, steps)
        pivots = backend.take(short, places)
        block = principal_block(H, places)
        inverse = backend.cholesky_and_inverse(block + noise * backend.eye(steps, H.dtype))[1]
        inverse = xp.where(xp.isfinite(inverse), inverse, 0.0)
        # How much of each pivot is its noise; zero if the factorisation failed.
        shares = noise * abs2(backend.diagonal(inverse))[..., None, :]
        rows = gram_rows(pivots) * backend.take(scales, pivots)[..., None] * scales[..., None, :]
        new = inverse @ (
            rows - conj(backend.take_rows(known, places)) @ backend.filled(W, i * steps)
        )
        return (
            b - adjoint(new) @ (inverse @ backend.take_rows(b, pivots)),
            xp.abs(g - xp.sum(abs2(new), axis=-2)),
            backend.put(barred, pivots, -math.inf),
            backend.set_rows(W, i * steps, new),
            backend.set_rows(indices, i, pivots[..., None, :]),
            backend.set_rows(clear, i, (shares > 0) & (shares < 2 / 3)),
        )

    start: tuple[Array, ...] = (
        overlaps,
        lengths * scales**2,
        0 * lengths if bias is None else 0 * lengths + bias,
        backend.zeros((*batch, rounds * steps, n), overlaps.dtype),
        backend.zeros((*batch, rounds, steps), backend.default_dtype("indexing")),
        backend.zeros((*batch, rounds, steps), xp.bool),
    )
    ends = backend.loop(0, rounds, one_round, start)[-2:]
    indices, clear = (xp.reshape(X, (*batch, -1))[..., :count] for X in ends)
    return indices, clear


def _round_length(n: int, count: int, rounds: int) -> int:
    """Whole rounds must not take more columns than there are."""
    steps = -(-count // rounds)
    return steps if -(-count // steps) * steps <= n else 1

"""Backward elimination for least squares: drop the columns that a target needs least.

With `P = inv(C^H C)` and the coefficients W of the target, dropping column j adds
`|W[j]|^2 / P[j, j]` to the squared residual. P and W then follow by one step of elimination.
"""

import math
from typing import Any

from gpucur.backends import Array, backend_of
from gpucur.fused import adjoint, as_divisor, conj, over_largest, real_part, squared_norms
from gpucur.fused.greedy import Scores, gram_steps
from gpucur.fused.triangular import mixed, triangular_gram
from gpucur.linalg.gram import principal_block
from gpucur.linalg.roots import inverse_root, rounding_share, unit_scales
from gpucur.linalg.steering import Steering

#: A round steps through a shortlist this many times its length, and then updates all columns.
#: On a GPU, each round's launches count for more.
_ROUNDS, _GPU_ROUNDS, _SHORTLIST = 24, 12, 3


def backward_elimination(
    G: Array, target: Array, count: int, weighted: bool, steering: Steering | None
) -> Array:
    """The `count` columns of C that are left, for `G = C^H C` and `target = C^H Y`.

    If it is `weighted`, `Y = C @ target` instead.
    """
    backend = backend_of(G)
    xp = backend.xp
    *batch, _, n = G.shape
    if count == n:
        return xp.broadcast_to(backend.arange(n), (*batch, n))
    P, W = _least_squares(G, target, weighted)
    steps = -(-(n - count) // (_GPU_ROUNDS if backend.on_gpu else _ROUNDS))
    rounds = -(-(n - count) // steps)
    listed = min(n, _SHORTLIST * steps)

    def one_round(i: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        """What is left of P is `P - R^H R`, and `d` is its diagonal."""
        W, d, barred, R, dropped = state
        short = backend.largest(barred - squared_norms(W, -1) / as_divisor(xp.abs(d)), listed)
        known = backend.take_columns(backend.filled(R, i * steps), short)
        part = backend.take_rows(W, short)
        S = principal_block(P, short) - conj(known) @ known.mT
        places = _cheapest(S, part, backend.take(barred, short), steps)
        pivots = backend.take(short, places)
        root = inverse_root(principal_block(S, places), backend.eps(S.dtype), 1.0)[0]
        earlier = conj(backend.take_rows(known, places)) @ backend.filled(R, i * steps)
        new = root @ (backend.take_rows(P, pivots) - earlier)
        return (
            W - adjoint(new) @ (root @ backend.take_rows(W, pivots)),
            d - squared_norms(new, -2),
            backend.put(barred, pivots, -math.inf),
            backend.set_rows(R, i * steps, new),
            backend.set_rows(dropped, i, pivots[..., None, :]),
        )

    diagonal = real_part(backend.diagonal(P))
    start: tuple[Array, ...] = (
        W,
        diagonal,
        xp.zeros_like(diagonal) if steering is None else -steering.bias(diagonal),
        backend.zeros((*batch, rounds * steps, n), P.dtype),
        backend.zeros((*batch, rounds, steps), backend.default_dtype("indexing")),
    )
    dropped = xp.reshape(backend.loop(0, rounds, one_round, start)[-1], (*batch, -1))
    kept = backend.put(xp.ones_like(diagonal), dropped[..., : n - count], 0.0)
    return xp.sort(backend.largest(kept, count), axis=-1)


def _least_squares(G: Array, target: Array, weighted: bool) -> tuple[Array, Array]:
    """P and W for unit columns, each with its own rounding noise.

    G's own precision serves for the root. Elimination subtracts from P, and needs more digits.
    """
    backend = backend_of(G)
    xp = backend.xp
    double = backend.double_dtype(target.dtype)
    noise = max(rounding_share(backend.eps(G.dtype), G.shape[-1]), backend.eps(double) ** 0.5)
    lengths = real_part(backend.diagonal(G))
    scales = unit_scales(lengths)[..., None]
    unit = xp.where(backend.eye(G.shape[-1], xp.bool), 1.0, G * scales * scales.mT)
    root = inverse_root(unit, noise, 1.0)[0]
    W = over_largest(target * (xp.sqrt(xp.abs(lengths))[..., None] if weighted else scales))
    if not weighted:
        root = backend.cast(root, W.dtype)
        W = adjoint(root) @ mixed(root, W, True)
    return triangular_gram(backend.cast(root, double)), backend.cast(W, double)


def _cheapest(S: Array, W: Array, barred: Array, steps: int) -> Array:
    """Greedy steps towards the least loss within a shortlist, where S is its block of P."""
    backend = backend_of(S)
    xp = backend.xp
    own = backend.xp.abs(backend.diagonal(S))
    # Losses of at most 1, so that a column whose twin has just gone waits for the next round.
    losses = xp.where(barred == 0, squared_norms(W, -1) / as_divisor(own), 0.0)
    N = W @ adjoint(W) / -as_divisor(xp.max(losses, axis=-1))[..., None, None]
    noise = backend.eps(S.dtype) * xp.max(own, axis=-1, keepdims=True) + 0 * own
    return gram_steps(
        S, N, Scores(real_part(backend.diagonal(N)) + barred, own, noise, 0 * own), steps
    )

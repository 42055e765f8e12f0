"""A deterministic choice of column blocks, from the sampled rows alone."""

import math
from typing import Any

from gpucur.backends import Array
from gpucur.fused import adjoint, as_divisor, householder_lq, reduced_svd
from gpucur.linalg.blocks import Blocks
from gpucur.linalg.span import Picks, Span

#: The information that every direction starts with, as a share of an average block's. The less it
#: is, the more a new direction counts beside a known one.
_PRIOR = 0.01


def greedy_blocks(rows: Span, blocks: Blocks, *, rank: int, count: int) -> Picks:
    """At each step, the block that adds most volume to the rows' leading singular vectors.

    That keeps the intersection well conditioned. Directions beyond `rank` count in proportion to
    their energy.
    """
    backend = rows.backend
    xp = backend.xp
    _, s, Wh = reduced_svd(rows.basis.factor)
    s = s / as_divisor(s[..., :1])
    knee = as_divisor(s[..., min(rank, s.shape[-1]) - 1, None])
    V = blocks.split((Wh * (s / xp.hypot(s, knee))[..., None]) @ rows.basis.Q)
    *batch, total, size, width = V.shape
    if width > size:
        V = householder_lq(V)[0]
    identity = backend.eye(V.shape[-1], V.dtype)

    def step(i: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        known, barred, numbers = state
        Z = backend.cholesky_and_inverse(known)[1][..., None, :, :] @ V
        L = backend.cholesky_and_inverse(identity + adjoint(Z) @ Z)[0]
        gains = xp.sum(xp.log(xp.abs(backend.diagonal(L))), axis=-1)
        best = xp.argmax(gains + barred, axis=-1, keepdims=True)
        block = xp.take_along_axis(V, best[..., None, None], axis=-3)[..., 0, :, :]
        return (
            known + block @ adjoint(block),
            backend.put(barred, best, -math.inf),
            backend.set_rows(numbers, i, best[..., None]),
        )

    # In single precision, a smaller prior would be lost beside the blocks.
    prior = max(_PRIOR / total, 100 * backend.eps(V.dtype)) * backend.eye(size, V.dtype)
    start: tuple[Array, ...] = (
        xp.broadcast_to(prior, (*batch, size, size)),
        backend.zeros((*batch, total), s.dtype),
        backend.zeros((*batch, count, 1), backend.default_dtype("indexing")),
    )
    return Picks(backend.loop(0, count, step, start)[-1][..., 0])

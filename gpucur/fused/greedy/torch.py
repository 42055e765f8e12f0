"""The greedy loop on PyTorch, in as few operations as can be: on a GPU, each is a launch."""

import math
from typing import Any

import torch

from gpucur.backends import Array
from gpucur.fused.greedy import PARALLEL, PENALTY, Scores


def gram_steps(H: Array, N: Array, scores: Scores, count: int) -> Any:
    """Each step downdates all of H and N, whose diagonals then hold the scores."""
    if H.is_complex():
        return NotImplemented
    *batch, _, n = H.shape
    both = torch.stack([H, N.to(H.dtype)], -3).reshape(-1, 2, n, n)
    H, N = both.unbind(1)
    f, start, noise, linear, quadratic = (
        None if x is None else x.to(H.dtype).expand(*batch, n).reshape(-1, 1, n) for x in scores
    )
    g, squares = (X.diagonal(0, -2, -1)[:, None] for X in (H, N))
    g.copy_(start)

    def without_offset() -> Array:
        slope = linear if quadratic is None else torch.addcmul(linear, quadratic, g)
        return torch.addcmul(squares, slope, g)

    offset, pivots = f - without_offset(), []
    for _ in range(count):
        total = g.abs_() + noise
        pivot = ((without_offset() + offset) / total).argmax(-1, keepdim=True)
        rows = both.gather(2, pivot[..., None].expand(-1, 2, 1, n))[:, :, 0]
        (w, z), (inside, overlap) = (
            rows.split(1, 1),
            rows.gather(2, pivot.expand(-1, 2, 1)).split(1, 1),
        )
        offset.add_(torch.addcmul(w * w, inside, g, value=-PARALLEL) > 0, alpha=-PENALTY)
        offset.scatter_(2, pivot, -math.inf)
        u = w / total.gather(2, pivot)
        z = torch.addcmul(z, overlap, u, value=-0.5)
        for X, left, right in ((H, u, w), (N, u, z), (N, z, u)):
            X.addcmul_(left.mT, right, value=-1)
        pivots.append(pivot)
    return torch.cat(pivots, -1).reshape(*batch, count)

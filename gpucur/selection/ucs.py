"""Unweighted column selection (Anderson, Gu and Melgaard, 2014)."""

import math
from dataclasses import dataclass
from typing import Any

from gpucur.backends import Array, Backend, Random
from gpucur.fused import conj
from gpucur.linalg.singular import SVD
from gpucur.matrices import Matrix
from gpucur.selection.shared.spectral import Spectral, on_eigenvectors

_NEWTON_STEPS = 7
_FIXED_POINT_STEPS = 7


@dataclass(frozen=True)
class UCS(Spectral):
    """Columns that keep the smallest singular value of `Vh[:p, indices]` large.

    It is the selector of Anderson, Du, Mahoney, Melgaard, Wu and Gu (2015). After the SVD, each
    index costs O(p^2 n). It keeps `2 p` columns and rows unless told otherwise, and always needs
    more than `p`.

    Parameters
    ----------
    p : int, optional
        How many singular vectors; by default the target rank. A few more help where the singular
        values fall fast.
    exact : bool
        Use the whole SVD, which costs O(m n min(m, n)) and makes the choice deterministic.

    Examples
    --------
    >>> import gpucur, numpy as np
    >>> A = 1 / (1.0 + np.arange(90)[:, None] + np.arange(60))
    >>> gpucur.cur(A, rank=3, method=gpucur.UCS(p=4, exact=True)).C.shape
    (90, 8)
    """

    def _choose(self, A: Matrix, svd: SVD, count: int, random: Random) -> Array:
        return unweighted_columns(A.backend, svd.Vh, count)


def potential(p: int, n: int, count: int) -> float:
    """The value T of `trace(inv(B - barrier))` that gives the best final bound."""
    a, b = n + (count + 1) / 2 - p, n - (count - 1) / 2
    best = (p * a + math.sqrt(p * count * a * b)) / (count - p)
    gain = (1 - p / best) * count / (b + best - p) - p / best
    return best * (1 + gain)


def barriers(backend: Backend, values: Array, T: float, unchosen: Any) -> tuple[Array, Array]:
    """How far below B's smallest eigenvalue the barrier lies, now and after the next step.

    These solve equations (4) and (5) of the 2015 paper. Distances, unlike the barriers themselves,
    keep their digits in single precision.
    """
    xp = backend.xp
    above, room = values - values[..., -1:], 1 - values

    def total(terms: Array) -> Array:
        return xp.sum(terms, axis=-1, keepdims=True)

    def newton(_: Any, gap: Array) -> Array:
        # On the reciprocal of the trace, which is concave and nearly straight: no step overshoots.
        terms = 1 / (above + gap)
        trace = total(terms)
        return gap + trace * (trace / T - 1) / total(terms * terms)

    gap = backend.loop(0, _NEWTON_STEPS, newton, xp.full_like(values[..., :1], 1 / T))
    distances = above + gap
    slope = unchosen + total(room / distances)

    def fixed_point(_: Any, advance: Array) -> Array:
        # The right side of (5) is a weighted mean of `room`, and barely depends on `advance`.
        weights = 1 / (distances * (distances - advance))
        return total(room * weights) / (total(weights) * slope)

    return gap, gap - backend.loop(0, _FIXED_POINT_STEPS, fixed_point, xp.zeros_like(gap))


def unweighted_columns(backend: Backend, V: Array, count: int) -> Array:
    """`count` of the columns of `V`, whose rows are orthonormal and fewer than `count`."""
    xp = backend.xp
    *batch, p, n = V.shape
    T = potential(p, n, count)

    def step(i: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        B, barred, indices = state
        values, squares = on_eigenvectors(backend, B, V)
        unchosen = backend.cast(backend.asarray(n - i), values.dtype)
        M = 1 / (values - values[..., -1:] + barriers(backend, values, T, unchosen)[1])
        # By Sherman and Morrison, this is how much each column would lower the trace.
        forms = xp.stack([M * M, M], axis=-2) @ squares
        pivot = xp.argmax(
            forms[..., 0, :] / (1 + forms[..., 1, :]) + barred, axis=-1, keepdims=True
        )
        u = backend.take_columns(V, pivot)
        return (
            B + u.mT @ conj(u),
            backend.put(barred, pivot, -math.inf),
            backend.set_rows(indices, i, pivot[..., None]),
        )

    start: tuple[Array, ...] = (
        backend.zeros((*batch, p, p), V.dtype),
        backend.zeros((*batch, n), backend.real_dtype(V.dtype)),
        backend.zeros((*batch, count, 1), backend.default_dtype("indexing")),
    )
    return backend.loop(0, count, step, start)[-1][..., 0]

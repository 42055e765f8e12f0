"""Pivot rules for the partial Cholesky factorisation of a positive semidefinite matrix.

A rule proposes a few candidates from the residual diagonal. They are then eliminated among
themselves: at each step, of those whose residual is still above their threshold, the first or the
largest is accepted. Only the accepted columns of the matrix are ever evaluated.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from gpucur.backends import Array, Backend, Random, backend_of
from gpucur.fused import adjoint, as_divisor, at_least, fusible, real_part
from gpucur.fused.greedy import PENALTY, Scores, gram_steps
from gpucur.linalg.sampling import priorities

#: Scores see each residual raised by this multiple of its noise. Without that, a pivot that is
#: nearly all noise promises the most, by taking more of the trace than there is.
_CAUTION = 16


class PivotRule(ABC):
    """How a partial Cholesky factorisation chooses its pivots."""

    name: ClassVar[str]
    #: Whether candidates are tried in the order proposed, or the largest residual first.
    in_order: ClassVar[bool] = True
    #: Whether points that cannot be pivots are still worth proposing, because they judge others.
    weighs_others: ClassVar[bool] = False

    @abstractmethod
    def sizes(self, n: int, rank: int, on_gpu: bool = False) -> tuple[int, int]:
        """How many candidates a round proposes, and how many it may accept."""

    @abstractmethod
    def propose(
        self, backend: Backend, residual: Array, count: int, random: Random
    ) -> tuple[Array, Array]:
        """`count` distinct candidates, and a number for each, from the residual diagonal."""

    def screen(
        self, block: Array, numbers: Array, floor: Array, steps: int, barred: Array = None
    ) -> tuple[Any, Array]:
        """The places of the candidates to try, or None for all; and their thresholds.

        `block` is their part of the residual matrix, and `floor` the noise on its diagonal. Those
        flagged as `barred` will not be accepted.
        """
        return None, numbers


@dataclass(frozen=True)
class RPCholesky(PivotRule):
    """Accelerated randomly pivoted Cholesky (Epperly, Tropp and Webber, 2024).

    Candidates are drawn in proportion to the residual diagonal, without replacement. In order, each
    is accepted with probability (its residual now) / (its residual when drawn).
    """

    name = "rpcholesky"

    def sizes(self, n: int, rank: int, on_gpu: bool = False) -> tuple[int, int]:
        # The candidates' own block should cost little beside the accepted columns.
        accepted = min(max(8, n // 96), 128)
        return accepted * 3 // 2, accepted

    def propose(
        self, backend: Backend, residual: Array, count: int, random: Random
    ) -> tuple[Array, Array]:
        xp = backend.xp
        draws = random.uniform((residual.shape[-1] + count,), xp.float32)
        candidates = backend.largest(priorities(backend, residual, draws[count:]), count)
        chances = backend.cast(draws[:count], residual.dtype)
        return candidates, chances * backend.take(residual, candidates)


@dataclass(frozen=True)
class PivotedCholesky(PivotRule):
    """Complete pivoting: always the largest entry of the residual diagonal. It is deterministic."""

    name, in_order = "pivoted_cholesky", False

    def sizes(self, n: int, rank: int, on_gpu: bool = False) -> tuple[int, int]:
        proposed = min(max(8, int(n**0.5)), 256)
        return proposed, min(proposed, 16)

    def propose(
        self, backend: Backend, residual: Array, count: int, random: Random
    ) -> tuple[Array, Array]:
        # Residuals only fall, so a candidate that is no smaller than the last one was is larger
        # than every point left out.
        candidates = backend.largest(residual, count)
        last = backend.take(residual, candidates[..., -1:])
        return candidates, last * (1 - backend.eps(residual.dtype))


@dataclass(frozen=True)
class GreedyCholesky(PivotRule):
    """The pivots that lower the trace most (Fornace and Lindsey, 2024), as a pool estimates it.

    The pool is a priority sample of the residual diagonal (Duffield, Lund and Thorup, 2007). With
    its residual block H and one over each chance as w, pivot j lowers the trace by about
    `H_jj + sum over i != j of w_i |H_ij|^2 / H_jj`.
    """

    name = "greedy_cholesky"
    weighs_others = True

    def sizes(self, n: int, rank: int, on_gpu: bool = False) -> tuple[int, int]:
        # On a small matrix, the pool and the rounds would otherwise take most of the time.
        # The very smallest are their own pool.
        least = n if n <= 128 else min(max(n * rank // 256, 32), 320)
        steps = min(max(-(-rank // (7 if on_gpu else 8)), 4 if least >= min(n, 64) else 8), 128)
        # The pool's own work grows as its cube, and should stay well below the factor's.
        affordable = int((n * rank * (rank + 200) / (300 if on_gpu else 1000)) ** (1 / 3))
        return min(max(affordable, 3 * steps, least), 1024), steps

    def propose(
        self, backend: Backend, residual: Array, count: int, random: Random
    ) -> tuple[Array, Array]:
        """The numbers are the weights."""
        shares, keys = _keys(residual, random.uniform(residual.shape[-1:], backend.xp.float32))
        drawn = backend.largest(keys, min(count + 1, keys.shape[-1]))
        is_sample = drawn.shape[-1] > count
        weights = _weights(drawn[..., :count], drawn[..., -1:], shares, keys, float(is_sample))
        return drawn[..., :count], backend.cast(weights, residual.dtype)

    def screen(
        self, block: Array, numbers: Array, floor: Array, steps: int, barred: Array = None
    ) -> tuple[Any, Array]:
        backend = backend_of(block)
        xp = backend.xp
        own = real_part(backend.xp.linalg.diagonal(block))
        identity = backend.eye(block.shape[-1], xp.bool)
        H, rooted, thresholds, *rest = _normalised(block, own, numbers, floor, identity)
        N = rooted @ adjoint(rooted)
        scores = _scores(real_part(xp.linalg.diagonal(N)), barred, *rest)
        places = gram_steps(H, N, scores, steps)
        thresholds = backend.take(thresholds, places)
        if barred is None:
            return places, thresholds
        # Once no free candidate is left, the steps repeat one.
        free = xp.count_nonzero(~barred, axis=-1, keepdims=True)
        return places, xp.where(backend.arange(steps) < free, thresholds, math.inf)


@fusible
def _keys(residual: Array, draws: Array) -> tuple[Array, Array]:
    """Each point's share of the largest residual, and its priority."""
    backend = backend_of(residual)
    top = as_divisor(backend.xp.max(residual, axis=-1, keepdims=True))
    shares = backend.cast(residual / top, backend.xp.float32)
    return shares, shares / (1 - draws)


@fusible
def _weights(drawn: Array, first_out: Array, shares: Array, keys: Array, factor: float) -> Array:
    take = backend_of(drawn).take
    return at_least(take(keys, first_out) * factor / as_divisor(take(shares, drawn)), 1.0)


def _resolution(X: Array) -> float:
    """N holds squares, so a pivot that falls far within the round is scored by rounding error."""
    return 10 * math.sqrt(backend_of(X).eps(X.dtype))


@fusible
def _normalised(
    block: Array, own: Array, numbers: Array, floor: Array, identity: Array
) -> tuple[Array, ...]:
    """H and a root of N; the thresholds; and the rest of the arguments of `_scores`."""
    xp = backend_of(block).xp
    usable = own > floor
    top = as_divisor(xp.max(xp.where(usable, own, 0.0), axis=-1, keepdims=True))
    total = xp.sum(numbers, axis=-1, keepdims=True)
    weights = xp.where(usable, numbers / total, 0.0)
    ridge = xp.where(usable, _CAUTION * floor / top, 0.0)
    H = block * (1 / top)[..., None]
    H += xp.where(identity, backend_of(H).cast(ridge, H.dtype)[..., None], 0.0)
    rooted = H * xp.sqrt(weights)[..., None, :]
    return H, rooted, _resolution(own) * own, usable, own / top + ridge, 1 / total - weights


@fusible
def _scores(squares: Array, barred: Array, usable: Array, g: Array, quadratic: Array) -> Scores:
    xp = backend_of(g).xp
    f = xp.where(usable, squares + quadratic * g * g, -2 * PENALTY)
    f = f if barred is None else xp.where(barred, -math.inf, f)
    return Scores(f, xp.abs(g), xp.where(usable, _resolution(g) * g, 1.0), 0 * g, quadratic)

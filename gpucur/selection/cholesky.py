"""Pivot rules for the partial Cholesky factorisation of a positive semidefinite matrix.

A rule proposes a few candidates from the residual diagonal. They are then eliminated among
themselves: at each step, of those whose residual is still above their threshold, the first or the
largest is accepted. Only the accepted columns of the matrix are ever evaluated.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from gpucur.backends import Array, Backend, Random
from gpucur.linalg.sampling import priorities


class PivotRule(ABC):
    """How a partial Cholesky factorisation chooses its pivots."""

    name: ClassVar[str]
    #: Whether candidates are tried in the order proposed, or the largest residual first.
    in_order: ClassVar[bool] = True

    @abstractmethod
    def sizes(self, n: int) -> tuple[int, int]:
        """How many candidates a round proposes, and how many it may accept."""

    @abstractmethod
    def propose(
        self, backend: Backend, residual: Array, count: int, random: Random
    ) -> tuple[Array, Array]:
        """`count` distinct candidates, and their thresholds, from the residual diagonal."""


@dataclass(frozen=True)
class RPCholesky(PivotRule):
    """Accelerated randomly pivoted Cholesky (Epperly, Tropp and Webber, 2024).

    Candidates are drawn in proportion to the residual diagonal, without replacement. In order, each
    is accepted with probability (its residual now) / (its residual when drawn).
    """

    name = "rpcholesky"

    def sizes(self, n: int) -> tuple[int, int]:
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

    def sizes(self, n: int) -> tuple[int, int]:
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

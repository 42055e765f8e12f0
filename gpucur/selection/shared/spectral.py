"""What the selectors that work on leading singular vectors share."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

from gpucur import arguments
from gpucur.backends import Array, Backend, Random
from gpucur.fused import abs2, adjoint, squared_norms
from gpucur.linalg.randomized import leading_svd
from gpucur.linalg.singular import SVD, svd_workspace, thin_svd
from gpucur.linalg.span import Picks
from gpucur.matrices import Matrix, whole
from gpucur.selection.protocol import Plan, Selector


@dataclass(frozen=True)
class Spectral(Selector):
    """Choose columns from the first `p` right singular vectors, and rows from the left ones.

    Parameters
    ----------
    p : int, optional
        How many singular vectors; by default the target rank.
    exact : bool
        Take them from the whole SVD, which costs O(m n min(m, n)), instead of a randomized one.
    """

    p: int | None = None
    exact: bool = False

    compilable = True
    may_rescale = True
    may_miss = True

    def __post_init__(self) -> None:
        if self.p is not None:
            arguments.integer("p", self.p)
        arguments.flag("exact", self.exact)

    def plan(self, rank: int | None, n_cols: int | None, n_rows: int | None) -> Plan:
        for count in (n_cols, n_rows):
            if self.p and count and self._dimension(count) != self.p:
                raise ValueError(
                    f"{self.name} needs more indices than p = {self.p}, got {count}. "
                    "Keep more, or lower p."
                )
        p = self.p or rank
        defaults = self._counts(max(p, rank or p)) if p else (None, None)
        _, *counts = super().plan(rank, n_cols or defaults[0], n_rows or defaults[1])
        return Plan(replace(self, p=p), *counts)

    def workspace(self, m: int, n: int, count: int) -> int:
        return svd_workspace(m, n, min(m, n) if self.exact else self._dimension(count))

    def columns(self, A: Matrix, count: int, random: Random) -> Array | Picks:
        return self._side(A, self._svd(A, self._dimension(count), random), count, random)

    def both(self, A: Matrix, n_cols: int, n_rows: int, random: Random) -> tuple[Any, Any]:
        svd = self._svd(A, self._dimension(max(n_cols, n_rows)), random)
        return self._side(A, svd, n_cols, random), self._side(A.T, svd.transposed(), n_rows, random)

    @abstractmethod
    def _choose(self, A: Matrix, svd: SVD, count: int, random: Random) -> Array | Picks:
        """`count` columns, fewer than all, given the leading triplets."""

    def _counts(self, p: int) -> tuple[int, int]:
        """How many columns and rows to keep, unless the user says."""
        return 2 * p, 2 * p

    def _dimension(self, count: int) -> int:
        """How many singular vectors steer a choice of `count`."""
        return max(1, min(self.p or count, count - 1))

    def _svd(self, A: Matrix, rank: int, random: Random) -> SVD:
        rank = min(rank, *A.shape[-2:])
        if self.exact:
            return thin_svd(A.backend, whole(A, "exact=True", "Leave it out")).leading(rank)
        return leading_svd(A, random, rank=rank)

    def _side(self, A: Matrix, svd: SVD, count: int, random: Random) -> Array | Picks:
        backend = A.backend
        if count == A.shape[-1]:
            return backend.xp.broadcast_to(backend.arange(count), (*A.shape[:-2], count))
        if count == 1:
            # A barrier needs more indices than dimensions.
            return backend.largest(squared_norms(svd.Vh[..., :1, :], -2), 1)
        return self._choose(A, svd.leading(self._dimension(count)), count, random)


def on_eigenvectors(backend: Backend, B: Array, V: Array) -> tuple[Array, Array]:
    """B's eigenvalues, largest first, and the squared coordinates of V's columns on its vectors."""
    values, W = backend.eigh(B)
    return values, abs2(adjoint(W) @ V)

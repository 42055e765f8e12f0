"""The discrete empirical interpolation method (Sorensen and Embree, 2016)."""

from dataclasses import dataclass

from gpucur import arguments
from gpucur.backends import Array, Random
from gpucur.fused import lu_pivots
from gpucur.linalg.randomized import leading_svd
from gpucur.linalg.singular import SVD, svd_workspace
from gpucur.matrices import Matrix
from gpucur.selection.lu import LU


@dataclass(frozen=True)
class DEIM(LU):
    """LU pivots of the leading singular vectors, from a randomized SVD.

    Where the columns are given, the rows interpolate them instead, as with `LU`.

    Parameters
    ----------
    power_steps : int
        Of the randomized SVD. Each costs two more passes over the matrix.
    """

    power_steps: int = 2

    def __post_init__(self) -> None:
        arguments.integer("power_steps", self.power_steps, low=0)

    def workspace(self, m: int, n: int, count: int) -> int:
        return svd_workspace(m, n, count)

    def columns(self, A: Matrix, count: int, random: Random) -> Array:
        return lu_pivots(self._svd(A, count, random).Vh)

    def both(self, A: Matrix, n_cols: int, n_rows: int, random: Random) -> tuple[Array, Array]:
        U, _, Vh = self._svd(A, max(n_cols, n_rows), random)
        return lu_pivots(Vh[..., :n_cols, :]), lu_pivots(U[..., :n_rows].mT)

    def _svd(self, A: Matrix, rank: int, random: Random) -> SVD:
        return leading_svd(A, random, rank=rank, power_steps=self.power_steps)

"""A tolerance and its ceiling, checked."""

import warnings
from typing import Any, NamedTuple, Self

from gpucur import arguments
from gpucur.backends import Array
from gpucur.matrices import Matrix
from gpucur.matrices.finite import largest_of


class Goal(NamedTuple):
    """What the user asked for."""

    tol: float
    ceiling: int | None
    #: The largest rank that the ceiling and the matrix allow.
    limit: int
    #: Whether values cannot be seen. Then there is one trial, and the result has the `limit`.
    traced: bool
    #: The relative error that cannot be told from rounding.
    rounding: float
    #: The least rank, which given indices set.
    least: int = 1
    #: Whether an exclusion may put `tol` out of reach.
    hindered: bool = False

    @classmethod
    def of(cls, A: Matrix, tol: Any, ceiling: Any, rounding: float = 8) -> Self:
        """From the public `tol` and `rank`. `rounding` is in eps."""
        tol = arguments.real("tol", tol, low=0, high=1)
        ceiling = None if ceiling is None else arguments.integer("rank", ceiling)
        traced = A.backend.is_traced(A)
        if traced and ceiling is None:
            raise ValueError(
                "tol alone makes the result's shape depend on the values, which jit and vmap do "
                "not allow. Pass rank instead, or as well: it is then a ceiling, and the result's "
                "effective_rank says how many picks count."
            )
        limit = min(ceiling or A.shape[-1], *A.shape[-2:])
        return cls(tol, ceiling, limit, traced, rounding * A.backend.eps(A.dtype))

    def between(self, n_kept: int, most: int, hindered: bool) -> Self:
        """For a choice that begins with `n_kept` picks, and that can have at `most` so many."""
        if n_kept > self.limit:
            raise ValueError(
                f"{n_kept} indices were given, but with tol the rank is at most {self.limit}. "
                "Pass fewer, or a higher ceiling, or leave tol out."
            )
        return self._replace(
            limit=max(min(self.limit, most), 1),
            least=max(self.least, n_kept),
            hindered=self.hindered or hindered,
        )

    @property
    def aim(self) -> float:
        """`tol`, unless that is out of reach."""
        return max(self.tol, self.rounding)

    @property
    def spare(self) -> int:
        """Picks beyond the `limit`. A choice that has them prunes to a better one."""
        return self.limit // 2 + 8

    def warn_if_unmet(self, error: Array, rank: int, dtype: Any) -> None:
        """Unless it was the user's own ceiling that came first."""
        if not self.traced and rank != self.ceiling and (worst := largest_of(error)) > self.tol:
            cause = f"is below the rounding error of {dtype}"
            cure = "a matrix of higher precision"
            if self.hindered:
                cause, cure = "is out of reach of what is not excluded", "fewer exclusions"
            warnings.warn(
                f"tol={self.tol:g} {cause}, and the relative error is {worst:.1e}. "
                f"Pass a larger tol, or {cure}.",
                RuntimeWarning,
                stacklevel=4,
            )

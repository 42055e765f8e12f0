"""What the results of `cur`, `interpolative` and `nystrom` say about a tolerance."""

from dataclasses import dataclass
from typing import Self

from gpucur.backends import Array
from gpucur.results.approximation import Approximation


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Decomposition(Approximation):
    """An approximation by picks: some of the matrix's own columns, and maybe rows."""

    #: Both are None if no tolerance was given.
    _effective_rank: Array | None = None
    _converged: Array | None = None

    @property
    def effective_rank(self) -> Array:
        """For each batch item, how many of the leading picks meet `tol`; without `tol`, `rank`."""
        if self._effective_rank is not None:
            return self._effective_rank
        return self._for_each_item(self.rank, self._backend.default_dtype("indexing"))

    @property
    def converged(self) -> Array:
        """For each batch item, false if the ceiling or rounding error came before `tol`."""
        if self._converged is not None:
            return self._converged
        return self._for_each_item(True, self._backend.xp.bool)

    def _judged(self, effective_rank: Array, converged: Array) -> Self:
        """This new result, with the verdict of the search that is about to return it."""
        as_array = self._backend.xp.asarray
        vars(self).update(_effective_rank=as_array(effective_rank), _converged=as_array(converged))
        return self

    def _for_each_item(self, value: int, dtype: object) -> Array:
        backend = self._backend
        return backend.xp.full(self.shape[:-2], value, dtype=dtype, device=backend.device)

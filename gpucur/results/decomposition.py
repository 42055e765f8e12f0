"""What the results of `cur`, `interpolative` and `nystrom` have in common."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from gpucur.backends import Array, copy_arrays, static
from gpucur.backends.remarks import Hints, code_of, for_each_item
from gpucur.inputs.standardized import Standardized
from gpucur.results.approximation import Approximation

Result = TypeVar("Result", bound="Decomposition")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Decomposition(Approximation):
    """An approximation by picks: some of the matrix's own columns, and maybe rows."""

    #: Both are None if no tolerance was given.
    _effective_rank: Array | None = None
    _converged: Array | None = None
    #: For a `Standardized` matrix, what undoes that. Otherwise they are None.
    means: Array | None = None
    scales: Array | None = None
    #: Set once JAX has rebuilt the result. Its remarks are then numbers.
    _hints: Hints | None = static(default=None, init=False)

    _REMARKS: ClassVar[tuple[str, ...]] = ("method", "swaps")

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

    def _for_jax(self) -> dict[str, Any]:
        """One structure, however the picks were chosen."""
        if self._hints is not None:
            return {name: vars(self)[name] for name in self._REMARKS}
        batch = self.shape[:-2]
        hints = Hints({name: getattr(self, name) for name in self._REMARKS})
        own = {name: for_each_item(batch, code_of(x), np.int32) for name, x in hints.items()}
        if self._converged is None:
            own["_effective_rank"] = for_each_item(batch, self.rank, np.intp)
            own["_converged"] = for_each_item(batch, True, bool)
        return own | {"_hints": hints}

    def _for_each_item(self, value: int, dtype: object) -> Array:
        backend = self._backend
        return backend.xp.full(self.shape[:-2], value, dtype=dtype, device=backend.device)


def with_units(result: Result, A: Any) -> Result:
    """This new result, with the means and scales of a `Standardized` A."""
    if isinstance(A, Standardized):
        means, scales = copy_arrays((A.means, A.scales), result._backend)
        vars(result).update(means=means, scales=scales)
    return result

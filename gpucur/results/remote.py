"""A Nystrom result whose factor is a lazy Dask array."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucur.backends import NUMPY, Array
from gpucur.inputs import as_multiplicand, as_parameter
from gpucur.results.nystrom import Nystrom


@dataclass(frozen=True, eq=False, repr=False)
class RemoteNystrom(Nystrom):
    """`@`, `solve` and `transform` leave the factor where it is. The other methods fetch it."""

    def __matmul__(self, x: Any) -> Array:
        x = as_multiplicand(x, NUMPY, self.shape, self.dtype, side=-1)
        return (self.factor @ (self.factor.conj().T @ x).compute()).compute()

    def __rmatmul__(self, x: Any) -> Array:
        x = as_multiplicand(x, NUMPY, self.shape, self.dtype, side=-2)
        return (self @ x.conj().T).conj().T

    def solve(self, b: Any, shift: Any) -> Array:
        """By the Woodbury formula, in two passes, and a third on the first call."""
        shift = as_parameter(shift, self._mixer, "shift")
        b, F = as_multiplicand(b, NUMPY, self.shape, self.dtype, side=-1), self.factor
        inner = np.linalg.solve(self._gram + shift * np.eye(self.rank), (F.conj().T @ b).compute())
        return ((b - (F @ inner).compute()) / shift).astype(b.dtype)

    @functools.cached_property
    def _gram(self) -> Array:
        # In double precision, because it squares the condition number.
        F = self.factor.astype(np.result_type(self.dtype, np.float64))
        return (F.conj().T @ F).compute()

    @functools.cached_property
    def _local_factor(self) -> Array:
        return self.factor.compute()

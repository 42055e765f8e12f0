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
        x = as_multiplicand(x, NUMPY, self.shape, self.dtype, -1, self._frame)
        return (self.factor @ (self.factor.conj().T @ x).compute()).compute()

    def __rmatmul__(self, x: Any) -> Array:
        x = as_multiplicand(x, NUMPY, self.shape, self.dtype, -2, self._frame)
        return (self @ x.conj().T).conj().T

    def solve(self, b: Any, shift: Any) -> Array:
        """By the Woodbury formula in double precision, refined once, in four or five passes."""
        shift = float(as_parameter(shift, self._mixer, "shift"))
        b = as_multiplicand(b, NUMPY, self.shape, self.dtype, -1, self._frame)
        F, shifted = self._double, self._gram + shift * np.eye(self.rank)
        rest, weights = b, np.zeros(())
        # The second round removes the rounding error of the first, which 1 / shift would magnify.
        for _ in range(2):
            step = np.linalg.solve(shifted, (F.conj().T @ rest).compute() - shift * weights)
            rest, weights = rest - (F @ step).compute(), weights + step
        return (rest / shift).astype(b.dtype)

    @property
    def _double(self) -> Any:
        # Because the formula squares the condition number.
        return self.factor.astype(np.result_type(self.dtype, np.float64))

    @functools.cached_property
    def _gram(self) -> Array:
        return (self._double.conj().T @ self._double).compute()

    @functools.cached_property
    def _local_factor(self) -> Array:
        return self.factor.compute()

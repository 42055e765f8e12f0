"""A Nystrom result whose factor is a lazy Dask array."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucur.backends import NUMPY, Array
from gpucur.inputs import as_multiplicand
from gpucur.inputs.conversion import fetched
from gpucur.inputs.operands import as_shifts
from gpucur.results.nystrom import Nystrom


@dataclass(frozen=True, eq=False, repr=False)
class RemoteNystrom(Nystrom):
    """`@`, `solve` and `transform` leave the factor where it is. The other methods fetch it."""

    def __matmul__(self, x: Any) -> Array:
        x = as_multiplicand(x, NUMPY, self.shape, self.dtype, -1, self._frame)
        return (self._hosted @ (self._hosted.conj().T @ x).compute()).compute()

    def __rmatmul__(self, x: Any) -> Array:
        x = as_multiplicand(x, NUMPY, self.shape, self.dtype, -2, self._frame)
        return (self @ x.conj().T).conj().T

    def solve(self, b: Any, shift: Any) -> Array:
        """By the Woodbury formula in double precision, refined once, in four or five passes."""
        shift = as_shifts(
            shift, self._mixer, self.shape[:-1], self._frame.rows.labels, self._present
        )
        b = as_multiplicand(b, NUMPY, self.shape, self.dtype, -1, self._frame)
        roots = np.sqrt(shift, dtype=float)[:, None]
        # In double precision, because the formula squares the condition number.
        F = self._hosted / roots
        gram = self._gram / roots**2 if len(roots) == 1 else (F.conj().T @ F).compute()
        rest, weights = b.reshape(len(b), -1) / roots, np.zeros(())
        # The second round removes the rounding error of the first, which 1 / shift would magnify.
        for _ in range(2):
            step = np.linalg.solve(
                gram + np.eye(len(gram)), (F.conj().T @ rest).compute() - weights
            )
            rest, weights = rest - (F @ step).compute(), weights + step
        return (rest / roots).astype(b.dtype).reshape(b.shape)

    @property
    def _hosted(self) -> Any:
        from gpucur.matrices.dask import hosted

        return hosted(self.factor)

    @functools.cached_property
    def _gram(self) -> Array:
        F = self._hosted.astype(np.result_type(self.dtype, np.float64))
        return (F.conj().T @ F).compute()

    @functools.cached_property
    def _local_factor(self) -> Array:
        return fetched(self.factor)

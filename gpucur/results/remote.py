"""A Nystrom result whose factor is a lazy Dask array."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucur.backends import NUMPY, Array
from gpucur.fused import adjoint
from gpucur.inputs import as_matrix, as_multiplicand
from gpucur.inputs.conversion import fetch
from gpucur.kernel_matrices.points import point_set
from gpucur.linalg.shifted import Shifted
from gpucur.results.nystrom import Nystrom
from gpucur.results.shifted import row_of


@dataclass(frozen=True, eq=False, repr=False)
class RemoteNystrom(Nystrom):
    """`@`, `transform` and the shifted solves leave the factor where it is. Others fetch it."""

    def __matmul__(self, x: Any) -> Array:
        x = as_multiplicand(x, NUMPY, self.shape, self.dtype, -1, self._frame)
        return (self._on_host @ (self._on_host.conj().T @ x).compute()).compute()

    def __rmatmul__(self, x: Any) -> Array:
        x = as_multiplicand(x, NUMPY, self.shape, self.dtype, -2, self._frame)
        return (self @ x.conj().T).conj().T

    def _shifted(self, shift: Array) -> Shifted:
        """In double precision, because a Gram matrix squares the condition number."""
        scales, dtype = row_of(shift).astype(float) ** -0.5, np.result_type(self.dtype, float)
        gram = point_set(self.factor).total(
            _weighted_gram, np.broadcast_to(scales, (1, self.shape[0]))
        )
        identity = np.eye(len(gram), dtype=dtype)
        return Shifted.of_gram(as_matrix(self._on_host.conj().T), identity, gram, scales)

    @property
    def _on_host(self) -> Any:
        from gpucur.matrices.dask import with_host_chunks

        return with_host_chunks(self.factor)

    @functools.cached_property
    def _local_factor(self) -> Array:
        return fetch(self.factor)


def _weighted_gram(F: Array, scales: Array) -> Array:
    F = F * scales.mT
    return adjoint(F) @ F

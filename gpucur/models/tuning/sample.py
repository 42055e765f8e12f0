"""The points that tuning looks at."""

from typing import NamedTuple

import numpy as np

from gpucur.backends import Array, backend_of, is_sparse
from gpucur.fused import as_divisor
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.models.data import Data

_MOST_POINTS = 2**17


class Sample(NamedTuple):
    """In a random order, in memory, and in double precision if there is one."""

    K: KernelMatrix
    #: Centred, and divided by the root of `variance`.
    y: Array
    variance: float
    #: As they were given, or ones.
    shifts: Array

    @staticmethod
    def of(K: KernelMatrix, data: Data, generator: np.random.Generator) -> "Sample":
        backend, (K, data) = K.backend, K.backend.constant((K, data))
        xp, double = backend.xp, backend.double_dtype(K.dtype)
        counted = (
            np.arange(K.shape[-1])
            if data.present is None
            else np.flatnonzero(backend.to_host(data.present))
        )
        if not len(counted):
            raise ValueError("Every point is masked. Pass some that are not.")
        chosen = backend.asarray(
            generator.permutation(counted)[:_MOST_POINTS], backend.default_dtype("indexing")
        )
        K, y = (
            K.on(K.down.take(chosen)).astype(double),
            backend.cast(backend.take_rows(data.y, chosen), double),
        )
        shifts = backend.take(xp.broadcast_to(data.shifts, data.y.shape[:-1]), chosen)
        kept = _distinct_rows(K.down.array, y)
        y = backend.take_rows(y - y[:1, :], kept)
        y = y - xp.mean(y, axis=0)
        peak = as_divisor(xp.max(xp.abs(y)))
        deviation = float(peak * as_divisor(xp.mean((y / peak) ** 2) ** 0.5))
        return Sample(
            K.on(K.down.take(kept)),
            y / deviation,
            deviation**2,
            backend.cast(backend.take(shifts, kept), double),
        )


def _distinct_rows(X: Array, y: Array) -> Array:
    """A row that is repeated with its target would pass for proof that there is no noise."""
    backend = backend_of(y)
    xp = backend.xp
    if is_sparse(X):
        X = (X @ np.sin(np.arange(1.0, X.shape[1] + 1)))[:, None]
    table = xp.concat([X, y], axis=-1)
    sizes = as_divisor(xp.max(xp.abs(table - table[:1, :]), axis=0))
    mix = xp.sin(backend.cast(backend.arange(table.shape[1]), y.dtype) + 1)
    order = xp.argsort(xp.sum((table - table[:1, :]) / sizes * mix, axis=-1), stable=True)
    table = backend.take_rows(table, order)
    fresh = xp.concat([order[:1] >= 0, xp.any(table[1:, :] != table[:-1, :], axis=-1)])
    return xp.sort(order[fresh])

"""Solves with `F F^H + shift I`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucur.backends import Array, Backend, PyTree, backend_of, entry_point, is_array, static
from gpucur.backends.pytree import map_arrays
from gpucur.inputs import as_multiplicand
from gpucur.inputs.trees import Packing
from gpucur.linalg.shifted import Shifted
from gpucur.matrices.frame import WHOLE, Frame


@dataclass(frozen=True, eq=False, repr=False)
class ShiftedInverse(PyTree):
    """The inverse of `F F^H + shift I`. Call it, or use `@`."""

    _shifted: Shifted
    shift: Array
    frame: Frame = static(default=WHOLE)
    #: For an `Operator`, whose vectors are pytrees.
    _packing: Packing | None = static(default=None)

    @property
    def _backend(self) -> Backend:
        return backend_of(self.shift)

    @property
    def shape(self) -> tuple[int, ...]:
        *batch, _, n = self._shifted.rows.shape
        return (*batch, n, n)

    @property
    def dtype(self) -> Any:
        """NumPy's name for the dtype, which is what SciPy's solvers read."""
        backend, dtype = self._backend, self._shifted.rows.dtype
        return np.dtype(f"{'c' if backend.is_complex(dtype) else 'f'}{backend.item_bytes(dtype)}")

    def __repr__(self) -> str:
        return f"ShiftedInverse(shape={self.shape}, dtype={self.dtype})"

    @entry_point
    def logdet(self) -> Array:
        """Of `F F^H + shift I`, not of its inverse."""
        xp = self._backend.xp
        inside = -2 * xp.sum(xp.log(xp.abs(xp.linalg.diagonal(self._shifted.tail))), axis=-1)
        outside = self.shape[-1] * xp.mean(xp.log(row_of(self.shift)), axis=(-2, -1))
        return self._backend.cast(inside, outside.dtype) + outside

    @entry_point
    def solve(self, b: Any) -> Array:
        if self._packing is not None and self._packing.wraps(b):
            vector = self._packing.pack(b, self._shifted.rows.dtype, "b")
            return self._packing.unpack(self._backend.run(_solve, self._shifted, vector))
        b = as_multiplicand(b, self._backend, self.shape, self._shifted.rows.dtype, -1, self.frame)
        return self._backend.run(_solve, self._shifted, b)

    def __call__(self, b: Any) -> Array:
        # A solver passes the arrays of its own library, which need not be the result's.
        own, other = self._backend, backend_of(b if is_array(b) else self.shift)
        if other.xp is own.xp:
            return self.solve(b)
        kind = type(self._shifted.tail)
        return map_arrays(self, kind, lambda X: other.asarray(own.to_host(X))).solve(b)

    __matmul__ = matvec = rmatvec = __call__


def row_of(shift: Array) -> Array:
    """With an axis of length one before that of the points."""
    return backend_of(shift).xp.reshape(shift, (*shift.shape[:-1], 1, *(shift.shape[-1:] or (1,))))


def _solve(shifted: Shifted, b: Array) -> Array:
    x = backend_of(b).cast(shifted.solve(b[None, :] if b.ndim == 1 else b.mT), b.dtype)
    return x[..., 0, :] if b.ndim == 1 else x.mT

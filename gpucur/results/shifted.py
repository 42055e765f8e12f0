"""Solves with `F F^H + shift I`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucur.backends import Array, Backend, PyTree, backend_of, entry_point, is_array, static
from gpucur.fused import adjoint, conj
from gpucur.inputs import as_multiplicand
from gpucur.linalg.orthogonal import lq
from gpucur.matrices.frame import WHOLE, Frame


@dataclass(frozen=True, eq=False, repr=False)
class ShiftedInverse(PyTree):
    """The inverse of `F F^H + shift I`. Call it, or use `@`.

    For a shift of 1 and `[F^H, I] = L Q`, the solution for `b` is the top of what is left of
    `[b; 0]` outside the rows of Q. Unlike the Woodbury formula, this never forms `F^H F`. Any other
    shift, which has a last axis for the points, is first divided out of both sides.
    """

    Q: Array
    L: Array
    shift: Array
    frame: Frame = static(default=WHOLE)

    @staticmethod
    def of(factor: Array, shift: Array) -> "ShiftedInverse":
        backend = backend_of(factor)
        xp = backend.xp
        *batch, _, k = factor.shape
        ridge = xp.broadcast_to(backend.eye(k, factor.dtype), (*batch, k, k))
        L, Q = lq(
            backend, xp.concat([adjoint(factor) / xp.sqrt(shift)[..., None, :], ridge], axis=-1)
        )
        return ShiftedInverse(Q, L, shift)

    @property
    def _backend(self) -> Backend:
        return backend_of(self.Q)

    @property
    def shape(self) -> tuple[int, ...]:
        *batch, k, total = self.Q.shape
        return (*batch, total - k, total - k)

    @property
    def dtype(self) -> Any:
        """NumPy's name for the dtype, which is what SciPy's solvers read."""
        backend = backend_of(self.Q)
        kind = "c" if backend.is_complex(self.Q.dtype) else "f"
        return np.dtype(f"{kind}{backend.item_bytes(self.Q.dtype)}")

    def __repr__(self) -> str:
        return f"ShiftedInverse(shape={self.shape}, dtype={self.dtype})"

    @entry_point
    def logdet(self) -> Array:
        """Of `F F^H + shift I`, not of its inverse."""
        xp = backend_of(self.Q).xp
        inside = 2 * xp.sum(xp.log(xp.abs(xp.linalg.diagonal(self.L))), axis=-1)
        return inside + self.shape[-1] * xp.mean(xp.log(self.shift), axis=-1)

    @entry_point
    def solve(self, b: Any) -> Array:
        backend = backend_of(self.Q)
        b = as_multiplicand(b, backend, self.shape, self.Q.dtype, -1, self.frame)
        return backend.run(_solve, self.Q, self.shift, b)

    def __call__(self, b: Any) -> Array:
        # A solver passes the arrays of its own library, which need not be the result's.
        own, other = backend_of(self.Q), backend_of(b if is_array(b) else self.Q)
        if other.xp is own.xp:
            return self.solve(b)
        moved = (other.asarray(own.to_host(x)) for x in (self.Q, self.L, self.shift))
        return ShiftedInverse(*moved).solve(b)

    __matmul__ = matvec = rmatvec = __call__


def _solve(Q: Array, shift: Array, b: Array) -> Array:
    backend = backend_of(Q)
    xp = backend.xp
    Q = backend.cast(Q, b.dtype)
    # By rows, with b conjugated, so that Q is neither conjugated nor copied.
    roots = xp.sqrt(backend.cast(shift, backend.real_dtype(b.dtype)))[..., None, :]
    rows = conj(b[None, :] if b.ndim == 1 else b.mT) / roots
    padding = backend.zeros((*rows.shape[:-1], Q.shape[-2]), b.dtype)
    rows = xp.concat([rows, padding], axis=-1)
    # The second projection removes the rounding error of the first, which 1 / shift would magnify.
    for _ in range(2):
        rows = rows - conj(conj(rows) @ Q.mT) @ Q
    x = conj(rows[..., : -Q.shape[-2]]) / roots
    return x[..., 0, :] if b.ndim == 1 else x.mT

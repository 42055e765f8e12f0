"""Solves with `F F^H + S`, for a diagonal S."""

from dataclasses import dataclass

from gpucur.backends import Array, PyTree, backend_of
from gpucur.fused import adjoint, conj, times
from gpucur.linalg.orthogonal import lq
from gpucur.linalg.roots import inverse_root
from gpucur.matrices import DenseMatrix, Matrix
from gpucur.matrices.optional import times_rows


@dataclass(frozen=True, eq=False)
class Shifted(PyTree):
    """With `D = S^(-1/2)` and `[F^H D, I] = L Q`, the solution for `b` is D times the top of what
    is left of `[D b; 0]` outside the rows of Q.

    Q is `[mixer @ rows @ D, tail]`, or with no mixer, `[rows, tail]`.
    """

    rows: Matrix
    mixer: Array | None
    #: The inverse of L.
    tail: Array
    #: The diagonal of D, with an axis of length one in front.
    scales: Array

    @staticmethod
    def of_factor(F: Array, scales: Array) -> "Shifted":
        """By QR, which never squares the condition number."""
        backend, (*batch, n, k) = backend_of(F), F.shape
        identity = backend.xp.broadcast_to(backend.eye(k, F.dtype), (*batch, k, k))
        Q = lq(backend, backend.xp.concat([adjoint(F) * scales, identity], axis=-1))[1]
        return Shifted(DenseMatrix(Q[..., :n]), None, Q[..., n:], scales)

    @staticmethod
    def of_gram(rows: Matrix, mixer: Array, gram: Array, scales: Array) -> "Shifted":
        """For `F^H = mixer @ rows`, which is never formed, from `gram = F^H D^2 F`."""
        backend = backend_of(gram)
        M = gram + backend.eye(gram.shape[-1], gram.dtype)
        tail = inverse_root(M, backend.eps(gram.dtype) / 4, 1.0)[0]
        return Shifted(
            rows,
            backend.cast(times(tail, mixer), mixer.dtype),
            backend.cast(tail, mixer.dtype),
            scales,
        )

    def solve(self, b: Array, rounds: int = 2) -> Array:
        """For each row of `b`. A second round removes the rounding error of the first."""
        # With b conjugated, so that Q is neither conjugated nor copied.
        top, bottom = conj(b) * self.scales, None
        for _ in range(rounds):
            inside = self._to_basis(conj(top))
            if bottom is not None:
                inside = inside + times(conj(bottom), self.tail.mT)
            step = times(conj(inside), self.tail)
            top, bottom = (
                top - self._from_basis(conj(inside)),
                -step if bottom is None else bottom - step,
            )
        return conj(top) * self.scales

    def _to_basis(self, x: Array) -> Array:
        if self.mixer is None:
            return times_rows(self.rows, x)
        return times(times_rows(self.rows, x * self.scales), self.mixer.mT)

    def _from_basis(self, x: Array) -> Array:
        if self.mixer is None:
            return times_rows(self.rows.T, x)
        return times_rows(self.rows.T, times(x, self.mixer)) * self.scales

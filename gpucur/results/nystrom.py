"""The result of `nystrom`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from gpucur.backends import Array, backend_of, static
from gpucur.linalg.singular import thin_svd
from gpucur.matrices import DenseMatrix, Matrix, require_finite
from gpucur.matrices.kernel import KernelMatrix
from gpucur.matrices.operands import as_multiplicand, as_parameter
from gpucur.results.approximation import Approximation
from gpucur.results.shifted import ShiftedInverse


class Eigh(NamedTuple):
    """Eigenvalues in ascending order, and orthonormal eigenvectors as columns."""

    eigenvalues: Array
    eigenvectors: Array


@dataclass(frozen=True, eq=False, repr=False)
class Nystrom(Approximation):
    """`K ~ factor @ factor^H`.

    Attributes
    ----------
    indices : integer array, shape (..., k)
        The landmarks: the columns of K that were kept.
    factor : array, shape (..., n, k)
        Row i holds the features of point i. Columns beyond the numerical rank are zero.
    trace_error : real array, shape (...)
        `trace(K - factor @ factor^H)`, exact to rounding.
    method : str
        The method that ran, or "given".
    core : str
        "standard" or "modified".
    """

    indices: Array
    factor: Array
    trace_error: Array
    #: `factor^H = _mixer @ K[indices, :]`.
    _mixer: Array
    #: The kernel on the landmarks alone; None if K was an array.
    _landmarks: KernelMatrix | None
    method: str = static()
    core: str = static()

    def _factors(self) -> tuple[Array, ...]:
        return self.factor, backend_of(self.factor).adjoint(self.factor)

    def _details(self) -> dict[str, Any]:
        return {"method": self.method, "core": self.core}

    def transform(self, X_new: Any) -> Array:
        """Features of new points, such that `transform(X_new) @ factor^H ~ kernel(X_new, X)`.

        Parameters
        ----------
        X_new : array, shape (..., p, d)
            The points. If K was an array, the kernel between them and all n old points instead,
            of shape (..., p, n).

        Returns
        -------
        array, shape (..., p, k)
        """
        backend = backend_of(self.factor)
        cross: Matrix
        if self._landmarks is not None:
            cross = self._landmarks.against(X_new, "X_new")
        else:
            values = as_multiplicand(X_new, backend, self.shape, self.dtype, side=-2)
            if values.shape[:-2] != self.shape[:-2] or values.ndim == 1:
                raise ValueError(
                    f"X_new has shape {tuple(values.shape)}. Pass one row for each new point, "
                    f"with the batch axes {self.shape[:-2]}."
                )
            cross = DenseMatrix(backend.conj(backend.take_columns(values, self.indices)))
            require_finite(cross.norm(), "X_new")
        return backend.adjoint(backend.run(_features, cross, self._mixer))

    def eigh(self) -> Eigh:
        """The `rank` eigenvalues that can be non-zero, ascending as in NumPy, and their vectors."""
        return backend_of(self.factor).run(_eigh, self.factor)

    def solve(self, b: Any, shift: Any) -> Array:
        """`x` with `(factor @ factor^H + shift * I) x = b`, for a vector or matrix `b`.

        It costs O(n k^2). For many solves with one shift, keep `preconditioner(shift)`.
        """
        return self.preconditioner(shift).solve(b)

    def logdet(self, shift: Any) -> Array:
        """The log-determinant of `factor @ factor^H + shift * I`."""
        return self.preconditioner(shift).logdet()

    def preconditioner(self, shift: Any) -> ShiftedInverse:
        """The inverse of `factor @ factor^H + shift * I`, at O(n k) for each application.

        Pass it as `M` to the conjugate gradients of SciPy or JAX, to solve with `K + shift * I`.
        """
        shift = as_parameter(shift, self.factor, "shift")
        return backend_of(self.factor).run(ShiftedInverse.of, self.factor, shift)


def _features(cross: Matrix, mixer: Array) -> Array:
    backend = cross.backend
    everything = backend.arange(mixer.shape[-1])
    indices = backend.xp.broadcast_to(everything, (*mixer.shape[:-2], mixer.shape[-1]))
    return cross.mixed_rows(indices, backend.cast(mixer, cross.dtype))


def _eigh(factor: Array) -> Eigh:
    backend = backend_of(factor)
    U, s, _ = thin_svd(backend, factor)
    return Eigh(backend.xp.flip(s**2, axis=-1), backend.xp.flip(U, axis=-1))

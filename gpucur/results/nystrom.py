"""The result of `nystrom`."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from gpucur.backends import Array, Backend, backend_of, entry_point, static
from gpucur.fused import adjoint, conj
from gpucur.inputs import as_matrix, as_operand, require_same_library
from gpucur.inputs.labels import matched
from gpucur.inputs.operands import as_shifts
from gpucur.kernels.matrix import KernelMatrix
from gpucur.linalg.singular import thin_svd
from gpucur.matrices import DenseMatrix, Matrix, require_finite
from gpucur.matrices.frame import Frame
from gpucur.results.approximation import Approximation, Product
from gpucur.results.shifted import ShiftedInverse
from gpucur.typing import ArrayLike, MatrixLike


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
        The landmarks: the columns of K that were kept. None if they were given as points.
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
    #: K's diagonal, and which points are no padding. An old file has neither.
    _diagonal: Array | None = None
    _present: Array | None = None

    @property
    def _backend(self) -> Backend:
        return backend_of(self._mixer)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the matrix that is approximated."""
        return (*self.factor.shape[:-1], self.factor.shape[-2])

    @property
    def dtype(self) -> Any:
        """The dtype of the factor."""
        return self.factor.dtype

    @property
    def rank(self) -> int:
        """The number of landmarks. The numerical rank may be lower."""
        return int(min(self.factor.shape[-2:]))

    @property
    def _local_factor(self) -> Array:
        return self.factor

    def _factors(self) -> tuple[Array, ...]:
        return self._local_factor, adjoint(self._local_factor)

    def _chosen(self) -> dict[str, Array]:
        return {} if self.indices is None else {"columns": self.indices, "rows": self.indices}

    def _details(self) -> dict[str, Any]:
        return {"method": self.method, "core": self.core}

    @entry_point
    def transform(self, X_new: MatrixLike) -> Array:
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
        if self._landmarks is not None:
            return self._landmarks.features(X_new, self._mixer)
        values = kernel_values(X_new, self._backend, self.shape, self._frame).T.rows(self.indices)
        require_finite(DenseMatrix(values).norm(), "X_new")
        return adjoint(Product((self._mixer,)) @ conj(values))

    @entry_point
    def eigh(self) -> Eigh:
        """The `rank` eigenvalues that can be non-zero, ascending as in NumPy, and their vectors."""
        return self._backend.run(_eigh, self._local_factor)

    def solve(self, b: ArrayLike, shift: Any) -> Array:
        """`x` with `(factor @ factor^H + shift * I) x = b`, for a vector or matrix `b`.

        `shift` is a number, or broadcasts to (..., n). It costs O(n k^2). For many solves with one
        shift, keep `preconditioner(shift)`.
        """
        return self.preconditioner(shift).solve(b)

    def logdet(self, shift: Any) -> Array:
        """The log-determinant of `factor @ factor^H + shift * I`."""
        return self.preconditioner(shift).logdet()

    @entry_point
    def preconditioner(self, shift: Any) -> ShiftedInverse:
        """The inverse of `factor @ factor^H + shift * I`, at O(n k) for each application.

        Pass it as `M` to the conjugate gradients of SciPy or JAX, to solve with `K + shift * I`.
        """
        shift = as_shifts(
            shift, self._mixer, self.shape[:-1], self._frame.rows.labels, self._present
        )
        return replace(
            self._backend.run(ShiftedInverse.of, self._local_factor, shift), frame=self._frame
        )


def _eigh(factor: Array) -> Eigh:
    backend = backend_of(factor)
    U, s, _ = thin_svd(backend, factor)
    return Eigh(backend.xp.flip(s**2, axis=-1), backend.xp.flip(U, axis=-1))


def kernel_values(X_new: Any, backend: Backend, shape: tuple[int, ...], frame: Frame) -> Matrix:
    """The kernel between new points and the old ones of a matrix of this shape, checked."""
    if isinstance(X_new, list | tuple):
        X_new = as_operand(X_new, backend, "X_new")
    if getattr(X_new, "ndim", 2) == 1:
        raise ValueError("X_new is a vector. Pass one row for each new point: X_new[None].")
    cross = as_matrix(matched(X_new, -1, frame.columns.labels, "X_new"), "X_new")
    require_same_library(cross.backend, backend, "X_new")
    if cross.shape[:-2] + cross.shape[-1:] != shape[:-1]:
        raise ValueError(
            f"X_new has shape {cross.shape}. Pass {shape[-1]} columns, one row for each "
            f"new point, and the batch axes {shape[:-2]}."
        )
    return cross

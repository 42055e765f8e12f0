"""The result of `nystrom`."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from gpucur.backends import Array, Backend, backend_of, entry_point, static
from gpucur.backends.remarks import remark
from gpucur.fused import adjoint
from gpucur.inputs.operands import as_shifts
from gpucur.inputs.trees import Packing
from gpucur.kernel_matrices.landmarks import ColumnLandmarks, Landmarks, features_of
from gpucur.linalg.shifted import Shifted
from gpucur.linalg.singular import thin_svd
from gpucur.results.decomposition import Decomposition
from gpucur.results.shifted import ShiftedInverse, row_of
from gpucur.typing import ArrayLike, MatrixLike


class Eigh(NamedTuple):
    """Eigenvalues in ascending order, and orthonormal eigenvectors as columns."""

    eigenvalues: Array
    eigenvectors: Array


@dataclass(frozen=True, eq=False, repr=False)
class Nystrom(Decomposition):
    """`K ~ factor @ factor^H`.

    Attributes
    ----------
    factor : array, shape (..., n, k)
        Row i holds the features of point i. Columns beyond the numerical rank are negligible.
    trace_error : real array, shape (...)
        `trace(K - factor @ factor^H)`, exact to rounding; for an `Operator`, an estimate.
    method : str
        The method that ran, or "given".
    core : str
        "standard" or "modified".
    """

    factor: Array
    trace_error: Array
    #: `factor^H = _mixer @ K[indices, :]`.
    _mixer: Array
    _landmarks: Landmarks
    method: str = remark()
    core: str = static()
    #: K's diagonal, and which points are no padding. An old file has neither.
    _diagonal: Array | None = None
    _present: Array | None = None
    #: For an `Operator`: how its pytrees become vectors.
    _packing: Packing | None = static(default=None)

    _REMARKS = ("method",)

    @property
    def indices(self) -> Array:
        """The landmarks: the columns of K that were kept. None for given points, or a sketch."""
        return self._landmarks.indices

    @property
    @entry_point
    def coefficients(self) -> Array:
        """The k x n matrix with `K ~ K[:, indices] @ coefficients`. None for a sketch."""
        if self._is_sketch:
            return None
        return adjoint(self._local_factor @ self._mixer)

    @property
    def _is_sketch(self) -> bool:
        return self.indices is None and isinstance(self._landmarks, ColumnLandmarks)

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
        features = partial(features_of, self._mixer)
        return self._landmarks.at(X_new, features, self._mixer.shape[-2:-1], self.dtype)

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
        For an `Operator`, it takes and gives that operator's pytrees.
        """
        shift = as_shifts(
            shift, self._mixer, self.shape[:-1], self._frame.rows.labels, self._present
        )
        return ShiftedInverse(
            self._shifted(shift), self._backend.copy(shift), self._frame, self._packing
        )

    def _shifted(self, shift: Array) -> Shifted:
        return self._backend.run(_shifted, self.factor, shift)


def _shifted(factor: Array, shift: Array) -> Shifted:
    return Shifted.of_factor(factor, row_of(shift) ** -0.5)


def _eigh(factor: Array) -> Eigh:
    backend = backend_of(factor)
    U, s, _ = thin_svd(backend, factor)
    return Eigh(backend.xp.flip(s**2, axis=-1), backend.xp.flip(U, axis=-1))

"""The result of `regress`."""

from dataclasses import dataclass
from typing import Any

from gpucur.backends import Array, Backend, PyTree, backend_of, entry_point, static
from gpucur.fused import adjoint, conj, real_part, squared_norms, times
from gpucur.fused.triangular import is_lower, mixed
from gpucur.inputs.conversion import fetched
from gpucur.kernels.matrix import KernelMatrix
from gpucur.kernels.new_points import each_point, new_points
from gpucur.kernels.products import rows_times
from gpucur.matrices import DenseMatrix, require_finite, require_memory
from gpucur.matrices.frame import WHOLE, Frame
from gpucur.results import display
from gpucur.results.nystrom import kernel_values
from gpucur.typing import MatrixLike


@dataclass(frozen=True, eq=False, repr=False)
class Regression(PyTree):
    """A fitted kernel model. Its arrays have the library, device and precision of the kernel.

    Attributes
    ----------
    indices : integer array, shape (..., k)
        The landmarks. None if they were given as points.
    converged : boolean array, shape (...)
        False if an exact solve stopped short; or under `jit`, if the input was not valid.
    method : str
        The method that chose the landmarks, or "given".
    exact : bool
        Whether `predict` uses the whole kernel.
    """

    indices: Array
    converged: Array
    #: One row for each landmark, or if `exact`, for each point.
    _coefficients: Array
    #: With the features `r = _mixer @ K[indices, point]`, a point's variance is its prior's, less
    #: `|r|^2`, plus `|_spread @ r|^2`.
    _spread: Array
    _log_likelihood: Array
    _mixer: Array
    #: The kernel of the landmarks, and if `exact`, that of all points. None if K was an array.
    _landmarks: KernelMatrix | None
    _support: KernelMatrix | None = None
    method: str = static(kw_only=True)
    exact: bool = static(default=False, kw_only=True)
    #: How many points there were.
    _size: int = static(kw_only=True)
    #: Whether y had no axis for targets.
    _vector: bool = static(kw_only=True)
    _frame: Frame = static(default=WHOLE, kw_only=True)

    @property
    def _backend(self) -> Backend:
        return backend_of(self._mixer)

    @property
    def rank(self) -> int:
        """The number of landmarks."""
        return int(self._mixer.shape[-1])

    @property
    def dtype(self) -> Any:
        """The dtype of the predictions."""
        return self._coefficients.dtype

    @property
    def row_labels(self) -> Any:
        """The landmarks' labels; None unless the points were from pandas, Polars or xarray."""
        return None if self.indices is None else self._frame.chosen("rows", self.indices)

    #: The same: a landmark is a row and a column of K.
    col_labels = row_labels

    @entry_point
    def predict(self, X_new: MatrixLike) -> Array:
        """The mean at new points, computed in blocks.

        Parameters
        ----------
        X_new : array, shape (..., q, d)
            If it is a Dask array, so is the result. If K was an array, pass the kernel between the
            new points and all n old ones instead, of shape (..., q, n).

        Returns
        -------
        array, shape (..., q), or (..., q, p) if y had p targets
        """
        weights, kernel = self._coefficients, self._support or self._landmarks
        if kernel is not None:
            mean = each_point(
                kernel, X_new, _mean, weights, tail=weights.shape[-1:], dtype=self.dtype
            )
        else:
            shape = (*weights.shape[:-2], self._size, self._size)
            cross = kernel_values(X_new, self._backend, shape, self._frame).T
            cross = cross if self.exact else DenseMatrix(cross.rows(self.indices))
            require_finite(cross.norm(), "X_new")
            mean = self._backend.cast(cross.premultiply(weights.mT).mT, self.dtype)
        return mean[..., 0] if self._vector else mean

    @entry_point
    def variance(self, X_new: MatrixLike) -> Array:
        """The variance of the latent function at new points, shape (..., q), for every target.

        It is never negative, and returns to the prior's far from the landmarks. Add `shift` for
        that of a new observation.
        """
        real = self._backend.real_dtype(self.dtype)
        return each_point(
            self._kernel, X_new, _variance, self._mixer, self._spread, tail=(), dtype=real
        )

    @entry_point
    def covariance(self, X_new: MatrixLike) -> Array:
        """The covariance of the latent function between new points, shape (..., q, q)."""
        points = new_points(self._kernel, X_new, "X_new")
        cross = self._kernel.against(fetched(points))
        require_memory(cross, 3 * cross.shape[-1] ** 2, "The covariance")
        return self._backend.run(_covariance, cross, self._mixer, self._spread)

    def log_likelihood(self) -> Array:
        """Titsias's lower bound on the log marginal likelihood, summed over the targets."""
        return self._log_likelihood

    def __repr__(self) -> str:
        facts = ", ".join(f"{name}={value!r}" for name, value in self._facts().items())
        return f"Regression({facts}, dtype={self.dtype})"

    @entry_point
    def _repr_html_(self) -> str:
        facts = self._facts() | {"dtype": self.dtype}
        if self.indices is not None:
            facts["landmarks"] = display.listing(self.indices, self._frame.rows)
        return display.table("Regression", facts)

    def _facts(self) -> dict[str, Any]:
        *batch, _, targets = self._coefficients.shape
        facts = {"batch": tuple(batch)} if batch else dict[str, Any]()
        facts |= {
            "points": self._size,
            "targets": targets,
            "rank": self.rank,
            "method": self.method,
        }
        return facts | ({"exact": True} if self.exact else {})

    @property
    def _kernel(self) -> KernelMatrix:
        if self._landmarks is None:
            raise ValueError(
                "K was an array, which does not tell the prior variance of a new point. "
                "Pass a gpucur.KernelMatrix to regress."
            )
        return self._landmarks


def _mean(cross: KernelMatrix, weights: Array) -> Array:
    return conj(rows_times(cross.T, adjoint(weights))).mT


def _variance(cross: KernelMatrix, mixer: Array, spread: Array) -> Array:
    backend, lower = cross.workers(), is_lower(mixer)

    def block(start: Any, length: int) -> Array:
        points = backend.slice(cross.Y, start, length, -2)
        R = mixed(mixer, cross.kernel(cross.X, points), lower)
        rest = real_part(cross.kernel.diagonal(points)) - squared_norms(R, -2)
        return backend.xp.where(rest < 0, 0.0, rest) + squared_norms(mixed(spread, R, True), -2)

    return backend.map_blocks(block, cross.shape[-1], backend.block_length(mixer.shape, least=512))


def _covariance(cross: KernelMatrix, mixer: Array, spread: Array) -> Array:
    backend = cross.backend
    R = times(mixer, cross.kernel(cross.X, cross.Y))
    rest, S = cross.kernel(cross.Y, cross.Y) - adjoint(R) @ R, spread @ R
    total = (rest + adjoint(rest)) / 2 + adjoint(S) @ S
    variance = backend.cast(_variance(cross, mixer, spread), total.dtype)
    return backend.xp.where(
        backend.eye(total.shape[-1], backend.xp.bool), variance[..., None], total
    )

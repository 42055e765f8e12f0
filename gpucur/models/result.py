"""The result of `regress`."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from gpucur import arguments
from gpucur.backends import Array, Backend, PyTree, backend_of, entry_point, static
from gpucur.inputs.conversion import fetch
from gpucur.inputs.labels import frame_of
from gpucur.kernel_matrices.landmarks import PointLandmarks
from gpucur.kernel_matrices.points import Points
from gpucur.kernels import Kernel
from gpucur.matrices import Matrix, nan_unless
from gpucur.matrices.frame import WHOLE, Axis, Frame
from gpucur.models import fitting, updating
from gpucur.models.data import Data, as_observations
from gpucur.models.fit import Fit
from gpucur.models.posterior import Posterior
from gpucur.models.targets import Record
from gpucur.results import display
from gpucur.selection.landmarks.request import as_square
from gpucur.typing import ArrayLike, MatrixLike, Rng

#: Squared residuals this many times what the model expects make its variances meaningless.
#: So does a target whose size is far below both the kernel's and the shift's.
_TOO_LARGE, _TOO_SMALL = 25.0, 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Regression(PyTree):
    """A fitted kernel model. Its arrays have the library, device and precision of the kernel.

    Attributes
    ----------
    shift : array
        As it was given. None if the model is from a file of format 2, which does not hold it.
    method : str
        The method that chose the landmarks, or "given".
    """

    _posterior: Posterior
    shift: Array | None
    #: Which points were no padding; None if all.
    _present: Array | None
    _targets: Record
    method: str = static(kw_only=True)
    _options: fitting.Options = static(kw_only=True)
    #: The bytes in a real number of the results. The fit itself may be in double precision.
    _precision: int = static(kw_only=True)
    _frame: Frame = static(default=WHOLE, kw_only=True)

    @property
    def kernel(self) -> Kernel | None:
        """The kernel, as a `gpucur.kernels.Kernel`; None if K was an array."""
        landmarks = self._fit.landmarks
        return landmarks.own.kernel if isinstance(landmarks, PointLandmarks) else None

    @property
    def intercept(self) -> Array:
        """The constant that is added to each target's predictions; zero unless it was asked for."""
        return self._output(self._posterior.intercept[..., 0, :], self._targets.vector)

    @property
    def indices(self) -> Array:
        """The landmarks, in shape (..., k). None if they were given as points."""
        return self._fit.landmarks.indices

    @property
    def converged(self) -> Array:
        """False if an exact solve stopped short; under `jit`, for whatever would raise or warn."""
        return self._fit.converged

    @property
    def exact(self) -> bool:
        """Whether `predict` uses the whole kernel."""
        return self._options.exact

    @property
    def rank(self) -> int:
        """The number of landmarks."""
        return int(self._fit.mixer.shape[-1])

    @property
    def dtype(self) -> Any:
        """The dtype of the predictions."""
        return self._dtype_for(self._fit.coefficients.dtype)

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
        return self._output(self._posterior.mean(X_new), self._targets.vector)

    @entry_point
    def variance(self, X_new: MatrixLike) -> Array:
        """The variance of the latent function at new points, shape (..., q), for every target.

        It is never negative, and returns to the prior's far from the landmarks. Add `shift` for
        that of a new observation.
        """
        variances = self._posterior.variance(X_new)
        self._warn_if_at_odds()
        return self._output(variances)

    @entry_point
    def covariance(self, X_new: MatrixLike) -> Array:
        """The covariance of the latent function between new points, shape (..., q, q)."""
        found = self._covariance(X_new)
        self._warn_if_at_odds()
        return found

    @entry_point
    def sample(self, X_new: MatrixLike, count: int, rng: Rng = None) -> Array:
        """Draws of the latent function at new points: shape (..., q, count) or (..., q, p, count).

        For many points, or with neighbours, each point's draw is conditioned on only the 20 or more
        nearest that were drawn before it. The cost is then about linear in q.
        """
        draws = self._deviations(X_new, arguments.integer("count", count), rng)
        self._warn_if_at_odds()
        return fetch(self.predict(X_new))[..., None] + draws

    @entry_point
    def update(self, X_more: MatrixLike, y_more: ArrayLike, shift: Any = None) -> "Regression":
        """A new model, which equals a fit of the old and the new points on the same landmarks.

        If every old point is a landmark, the new ones become landmarks too, so that the model stays
        exact. Otherwise it warns if the landmarks cannot explain them.

        `shift` is that of the new points, and by default the model's. The cost does not depend on
        the number of old points, unless the model has neighbours or is exact.
        """
        if shift is None and (self.shift is None or self.shift.shape[-1:] not in ((), (1,))):
            raise ValueError(
                "This model has no one shift for all points. Pass that of the new ones."
            )
        fit, size, rows = self._fit, self._targets.size, frame_of(X_more).rows
        more = fit.landmarks.matrix.for_one_call().on(self._points(X_more, "X_more"))
        given = self.shift if shift is None else shift
        data, given = self._observations(y_more, given, more.shape[:-1], rows.labels, None)
        counted = updating.count_real(self._present, size)
        growth = updating.growth_of(fit, size, self._present, self.shift, more)
        refit = partial(fitting.refit, self._options)
        posterior = self._posterior.update(more, data, growth, refit)
        posterior = updating.checked_for_coverage(posterior, fit, counted, more.shape[-1])

        def join(old: Array, new: Array) -> Array:
            xp = self._backend.xp
            parts = (
                xp.broadcast_to(old, (*more.shape[:-2], size)),
                xp.broadcast_to(new, more.shape[:-1]),
            )
            return xp.concat(parts, axis=-1)

        shifts, given = self.shift, self._output(given)
        if shifts is not None and shift is not None and not _is_same(shifts, given):
            shifts = join(shifts, given)
        real = None if self._present is None else join(self._present, self._backend.asarray(True))
        return replace(
            self,
            _posterior=posterior,
            shift=shifts,
            _present=real,
            _targets=self._targets.extend(data),
            _frame=_extend_frame(self._frame, rows, more.shape[-1]),
        )

    @entry_point
    def leave_one_out(self, X: MatrixLike, y: ArrayLike) -> Array:
        """For the data of the fit, each point's prediction by the model without that point.

        The landmarks stay as they are. It costs about as much as the fit, but O(n^3) for an exact
        model. With neighbours, it is as approximate as they are.
        """
        K, data, same = self._training_set(X, y)
        found = nan_unless(same, self._posterior.leave_one_out(K, data))
        return self._output(found, self._targets.vector)

    def log_likelihood(self) -> Array:
        """The log marginal likelihood, summed over the targets, at the best intercept if any.

        Without neighbours it is Titsias's lower bound, and with them, Vecchia's approximation.
        """
        return self._output(self._fit.log_likelihood)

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
        *batch, _, targets = self._fit.coefficients.shape
        facts = {"batch": tuple(batch)} if batch else dict[str, Any]()
        facts |= {
            "points": self._targets.size,
            "targets": targets,
            "rank": self.rank,
            "method": self.method,
        }
        options = self._options._asdict()
        return facts | {
            name: options[name] for name in ("neighbors", "intercept", "exact") if options[name]
        }

    @property
    def _fit(self) -> Fit:
        return self._posterior.fit

    # These three give no warning. They are for a caller that has seen to each target's size.

    @entry_point
    def _covariance(self, X_new: MatrixLike) -> Array:
        return self._output(self._posterior.covariance(fetch(self._points(X_new, "X_new").array)))

    @entry_point
    def _deviations(self, X_new: MatrixLike, count: int, rng: Rng) -> Array:
        backend, targets = self._backend, self._fit.coefficients.shape[-1]
        points = fetch(self._points(X_new, "X_new").array)
        draws = self._posterior.deviations(points, targets * count, backend.random(rng))
        if not self._targets.vector:
            draws = backend.xp.reshape(draws, (*draws.shape[:-1], targets, count))
        return self._output(draws)

    @entry_point
    def _mean_and_variance(self, X_new: MatrixLike) -> tuple[Array, Array]:
        mean, variance = self._posterior.mean_and_variance(X_new)
        return self._output(mean, self._targets.vector), self._output(variance)

    @entry_point
    def _held_out(self, X: MatrixLike, y: ArrayLike, count: int) -> tuple[Array, Array]:
        """`leave_one_out` for at least `count` points, and their places."""
        return self._posterior.held_out(*self._training_set(X, y)[:2], count)

    def _training_set(self, X: Any, y: Any) -> tuple[Matrix, Data, Array]:
        """From the user's copy, if it is the same. Under `jit`, flags say whether it is."""
        if self.shift is None:
            raise ValueError(
                "This model is from an older file, which lacks its shift. Fit it again."
            )
        landmarks, size = self._fit.landmarks, self._targets.size
        if isinstance(landmarks, PointLandmarks):
            own = landmarks.own.for_one_call()
            K: Matrix = own.on(own.layout.conform(X, own.down.array, "X", self._present))
        else:
            K = as_square(X)
        if K.shape[-1] != size:
            raise ValueError(f"X has {K.shape[-1]} points. Pass the {size} of the fit.")
        data = self._observations(
            y, self.shift, K.shape[:-1], frame_of(X).rows.labels, self._present
        )[0]
        eps = self._backend.eps(self.dtype)
        same = self._targets.agrees(data.y, eps) & updating.has_points(
            K, self._posterior, data.present
        )
        if (
            same is not True
            and not self._backend.is_traced(same)
            and not self._backend.xp.all(same)
        ):
            raise ValueError("X and y are not those of the fit. Pass the same, in the same order.")
        return K, data, same

    @property
    def _backend(self) -> Backend:
        return self._fit.backend

    def _dtype_for(self, dtype: Any) -> Any:
        return self._backend.single_dtype(dtype) if self._precision == 4 else dtype

    def _output(self, X: Array, first: bool = False) -> Array:
        """In the results' precision; and only its `first` target."""
        X, dtype = X[..., 0] if first else X, self._dtype_for(X.dtype)
        return X if X.dtype == dtype else self._backend.cast(X, dtype)

    def _points(self, X: Any, name: str) -> Points:
        own = self._fit.landmarks.matrix
        return own.layout.conform(X, own.down.array, name)

    def _observations(
        self, y: Any, shift: Any, shape: tuple[int, ...], labels: Any, real: Array
    ) -> tuple[Data, Array]:
        y = self._targets.in_order(y)
        data, shift, _ = as_observations(y, shift, self._fit.mixer, shape, labels, real)
        if data.y.shape[-1] != (targets := self._fit.coefficients.shape[-1]):
            raise ValueError(f"y has {data.y.shape[-1]} targets. Pass {targets}, as in the fit.")
        return data, shift

    def _warn_if_at_odds(self) -> None:
        backend, misfit, expected = self._backend, self._fit.misfit, self._fit.expected
        if misfit is None or backend.is_traced(misfit):
            return
        misfit, expected = backend.to_host(misfit), backend.to_host(expected)[..., None]
        ratios = misfit / (expected + (expected == 0))
        small = (ratios < _TOO_SMALL) & (misfit > 0) & (misfit < 1)
        if (large := ratios > _TOO_LARGE).any() or small.any():
            warnings.warn(
                "The fit's squared residuals are "
                f"{ratios.max() if large.any() else ratios.min():.2g} times what its kernel and "
                "shift expect, so its variances say little of its errors. "
                "Learn the amplitude and shift with gpucur.tune, and pass intercept=True unless y "
                "is centred.",
                RuntimeWarning,
                stacklevel=5,
            )


def _is_same(shift: Array, other: Array) -> bool:
    """Whether both are known to be the same number for all points."""
    backend = backend_of(shift)
    if {shift.shape[-1:], other.shape[-1:]} - {(), (1,)}:
        return False
    same = backend.xp.all(shift == other)
    return not backend.is_traced(same) and bool(same)


def _extend_frame(frame: Frame, more: Axis, count: int) -> Frame:
    """With the labels of more points, or their numbers if they have none."""
    if (labels := frame.rows.labels) is None:
        return frame
    import pandas

    added = (
        pandas.RangeIndex(len(labels), len(labels) + count) if more.labels is None else more.labels
    )
    axis = Axis(labels=labels.append(added))
    return replace(frame, rows=axis, columns=axis)

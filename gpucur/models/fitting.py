"""From landmarks and data to the model that the options ask for, in the precision that it needs."""

import warnings
from dataclasses import replace
from typing import NamedTuple

from gpucur.backends import Array, copy_arrays
from gpucur.fused import real_part
from gpucur.inputs.operands import has_double
from gpucur.kernel_matrices.landmarks import Landmarks, PointLandmarks
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.kernels.function import functions_in
from gpucur.linalg import definiteness
from gpucur.matrices import Matrix
from gpucur.matrices.finite import largest_of
from gpucur.models.conjugate import ByLandmarks, ByNeighbours, Preconditioner
from gpucur.models.data import Data
from gpucur.models.exact import Exact
from gpucur.models.fit import WARN_FROM, Problem, Report, warn_if_imprecise
from gpucur.models.landmarks import OnLandmarks
from gpucur.models.neighbours.model import WithNeighbours
from gpucur.models.posterior import Posterior

#: If rounding error is this share of the noise, a fit is done again in double precision.
_REFIT_FROM = 0.02


class Options(NamedTuple):
    intercept: bool = False
    neighbors: int = 0
    exact: bool = False
    tol: float | None = None
    max_steps: int | None = None


def fit_model(
    K: Matrix,
    diagonal: Array,
    landmarks: Landmarks,
    data: Data,
    options: Options,
    valid: Array,
    mean_only: bool = False,
) -> Posterior:
    """It raises or warns as needed. For the `mean_only`, any precision will do."""
    backend = K.backend
    landmarks = replace(landmarks, factor=None)
    problem = Problem.of(K, diagonal, landmarks, data, valid)
    model, report, approximate = _approximate(problem, options)
    if not (mean_only or backend.is_traced(report.doubt)):
        if not largest_of(report.doubt) <= _REFIT_FROM and can_double(K):
            K, landmarks, data = _in_double(K, landmarks, data)
            return fit_model(
                K, real_part(backend.constant(K).diagonal()), landmarks, data, options, valid
            )
        warn_if_imprecise(report.doubt, K.dtype)
    if options.exact:
        model, residual = Exact.of(
            model, problem, data, approximate, options.tol, options.max_steps
        )
        _warn_if_unconverged(model, residual)
    fit = replace(model.fit, landmarks=copy_arrays(landmarks, backend))
    if backend.is_traced(report.doubt):
        fit = replace(fit, converged=fit.converged & (report.doubt < WARN_FROM))
    return model.with_fit(fit)


def refit(options: Options, K: Matrix, landmarks: Landmarks, data: Data) -> Posterior:
    diagonal, valid = definiteness.checked_diagonal(K)
    return fit_model(K, diagonal, landmarks, data, options, valid)


def _approximate(problem: Problem, options: Options) -> tuple[Posterior, Report, Preconditioner]:
    model: Posterior
    inverse: Preconditioner
    if options.neighbors:
        model, report, near = WithNeighbours.of(problem, options.intercept, options.neighbors)
        inverse = ByNeighbours(model, near)
    else:
        model, report = OnLandmarks.of(problem, options.intercept)
        inverse = ByLandmarks(problem, report.moments)
    report.verdict.require()
    model.fit.require_in_range()
    return model, report, inverse


def can_double(K: Matrix) -> bool:
    """An array's entries, and a function's values, have been rounded for good."""
    named = isinstance(K, KernelMatrix) and not functions_in(K.bound)
    return named and K.backend.item_bytes(K.dtype) == 4 and has_double(K.backend)


def _in_double(K: Matrix, landmarks: Landmarks, data: Data) -> tuple[Matrix, Landmarks, Data]:
    assert isinstance(K, KernelMatrix)
    backend = K.backend
    double = K.backend.double_dtype(K.dtype)
    y, shifts = (backend.cast(X, backend.double_dtype(X.dtype)) for X in data[:2])
    landmarks = PointLandmarks(landmarks.indices, landmarks.matrix.astype(double))
    return K.astype(double), landmarks, Data(y, shifts, data.present)


def _warn_if_unconverged(model: Posterior, residual: Array) -> None:
    backend = model.backend
    if not backend.is_traced(residual) and not backend.xp.all(model.fit.converged):
        warnings.warn(
            "The exact solve did not converge: its relative residual is "
            f"{float(backend.xp.max(residual)):.1e}. Pass neighbors, a higher rank, more max_steps "
            "or a larger shift, or use double precision.",
            RuntimeWarning,
            stacklevel=6,
        )

"""From data and landmarks to all that a model holds."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from gpucur.backends import Array, Backend, PyTree, backend_of, copy_arrays, static
from gpucur.fused import adjoint, as_divisor, conj, real_part, times
from gpucur.inputs.operands import has_double
from gpucur.kernel_matrices.landmarks import Landmarks, PointLandmarks, landmarks_at
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.kernels.function import functions_in
from gpucur.linalg import definiteness
from gpucur.linalg.roots import rounding_share
from gpucur.matrices import Matrix, entry_noise, nan_unless
from gpucur.matrices.finite import largest_of
from gpucur.models import exact
from gpucur.models.data import Data
from gpucur.models.neighbours import Graph, Neighbourhood
from gpucur.models.posterior import Moments, Posterior, following, moments_of, posterior

#: If rounding error is this share of the noise, a fit is done again in double precision. Where it
#: cannot be, the second share is worth a warning.
_REFIT_FROM, _WARN_FROM = 0.02, 0.3
#: A smooth kernel's eigenvalues fall steadily, so each factor e of precision gains about as much as
#: the last. This is half the number of those between single and double precision.
_BEYOND_FIRST_ORDER = 10


class Options(NamedTuple):
    intercept: bool = False
    neighbors: int = 0
    exact: bool = False
    tol: float | None = None
    max_steps: int | None = None


class Solution(NamedTuple):
    """An exact mean is `kernel(point, support) @ dual + intercept`."""

    support: Landmarks
    dual: Array
    intercept: Array
    #: None in a model from a file of format 2.
    data: Data | None


@dataclass(frozen=True, eq=False)
class Fit(PyTree):
    """A point's features r are `mixer @ kernel(landmarks, point)`, and a 1 for any intercept."""

    landmarks: Landmarks
    mixer: Array
    #: Without neighbours, the mean is `kernel(point, landmarks) @ coefficients + intercept`.
    coefficients: Array
    intercept: Array
    #: The variance is the prior's, less what the landmarks explain, plus `|spread @ r|^2`.
    spread: Array
    log_likelihood: Array
    #: As in `Posterior`; None in a model from a file of format 2.
    misfit: Array | None
    expected: Array | None
    #: False if the input was not valid, an exact solve stopped short, or precision ran out.
    converged: Array
    options: Options = static()
    #: With neighbours: the points, and the weights of the landmarks' features.
    local: Neighbourhood | None = None
    weights: Array | None = None
    solution: Solution | None = None

    @property
    def backend(self) -> Backend:
        return backend_of(self.mixer)


class Report(NamedTuple):
    verdict: definiteness.Verdict
    #: Rounding error as a share of the noise; and the relative residual of an exact solve.
    doubt: Array
    residual: Array | None


def fit_model(
    K: Matrix, diagonal: Array, landmarks: Landmarks, data: Data, options: Options, valid: Any
) -> Fit:
    """In double precision, if the shift is too small for K's own. It raises or warns as needed."""
    backend, landmarks = K.backend, replace(landmarks, factor=None)
    fit, report = fit_as_given(K, diagonal, landmarks, data, options, valid)
    if backend.is_traced(report.doubt):
        return replace(fit, converged=fit.converged & (report.doubt < _WARN_FROM))
    if not largest_of(report.doubt) <= _REFIT_FROM and _can_double(K):
        K, landmarks, data = _in_double(K, landmarks, data)
        fit, report = fit_as_given(
            K, real_part(backend.constant(K).diagonal()), landmarks, data, options, valid
        )
    warn_if_imprecise(report.doubt, K.dtype)
    _warn_if_unconverged(fit, report)
    return fit


def fit_as_given(
    K: Matrix, diagonal: Array, landmarks: Landmarks, data: Data, options: Options, valid: Any
) -> tuple[Fit, Report]:
    """In K's own precision, and with no warning."""
    backend = K.backend
    graph = Graph.of(K, data.present, options.neighbors) if options.neighbors else None  # type: ignore[arg-type]
    # A backward pass would have to keep a dense factor.
    direct = options.tol is options.max_steps is None and not backend.is_differentiated((K, data))
    arguments = K, diagonal, landmarks, data, graph, valid
    fit, report = backend.run(_fit, *arguments, options=options, direct=options.exact and direct)
    report.verdict.require()
    require_in_range(fit)
    if fit.solution is not None:
        support = landmarks_at(K, None)
        solution = fit.solution._replace(support=support, data=data)
        fit = replace(fit, solution=copy_arrays(solution, backend))
    if fit.local is not None:
        fit = replace(fit, local=replace(fit.local, K=copy_arrays(fit.local.K, backend)))
    return replace(fit, landmarks=copy_arrays(landmarks, backend)), report


def _fit(
    K: Any,
    diagonal: Array,
    landmarks: Landmarks,
    data: Data,
    graph: Graph | None,
    valid: Any,
    *,
    options: Options,
    direct: bool,
) -> tuple[Fit, Report]:
    backend, constant = K.backend, options.intercept
    xp, W = backend.xp, landmarks.block(K)
    # A prediction's derivative magnifies the noise in W's weakest directions, so damp those more.
    jitter = 1.0 if backend.is_differentiated(W) and entry_noise(K) > 1e-10 else 0.25
    mixer, lowest = definiteness.whitening(K, W, diagonal, jitter)
    data = data.resolvable(diagonal)
    scaled, unit, offset = data.standardise(constant)
    if graph is None:
        local, diagonal = (
            None,
            backend.with_derivative(diagonal, lambda K: real_part(K.diagonal()), K),
        )
        sums, steady = partial(landmarks.sum_blocks, K), backend.constant(mixer)
        moments = following(moments_of(sums, steady, True, constant, scaled, diagonal), steady, W)
    else:
        local = Neighbourhood.of(K, landmarks, mixer, data, graph.order, constant)
        moments = local.moments(graph.near, backend.take_rows(scaled.y, graph.order))
    finite = xp.isfinite(lowest) & xp.isfinite(moments.missed)
    definite = (lowest == 0) & (moments.missed >= -definiteness.slack_for(K) * moments.trace)
    valid, residual = valid & finite & definite, None
    found = posterior(moments, unit, constant, backend.eps(mixer.dtype))
    fit = as_fit(landmarks, mixer, found, offset, options, valid)
    if local is not None:
        weights = backend.cast(found.weights, data.y.dtype)
        fit = replace(fit, local=local, weights=nan_unless(valid, weights[..., : local.rank, :]))
    if options.exact:
        fixed = backend.constant((K, landmarks, mixer, moments, scaled))
        precondition = direct and exact.by_cholesky(fixed[0], fixed[-1])
        if not precondition and local is not None and graph is not None:
            precondition = exact.by_neighbours(backend.constant(local), graph.near)
        precondition = precondition or exact.by_landmarks(*fixed)
        x, c, residual = exact.solve(
            K, scaled, precondition, constant, options.tol, options.max_steps
        )
        solution = Solution(None, nan_unless(fit.converged, x * unit), c * unit + offset, None)  # type: ignore[arg-type]
        fit = replace(
            fit,
            solution=solution,
            converged=fit.converged & exact.is_accepted(residual, options.tol),
        )
    verdict = definiteness.Verdict(finite, finite, definite)
    doubt = doubt_of(moments, entry_noise(K), mixer, jitter * real_part(backend.diagonal(W)))
    return fit, Report(verdict, doubt, residual)


def as_fit(
    landmarks: Landmarks,
    mixer: Array,
    found: Posterior,
    offset: Array,
    options: Options,
    valid: Any,
) -> Fit:
    """In the precision of the features, and with NaN for the batch items that are not `valid`."""
    backend, count = backend_of(mixer), mixer.shape[-2]
    xp, real = backend.xp, backend.real_dtype(mixer.dtype)
    coefficients = backend.cast(times(adjoint(mixer), found.weights[..., :count, :]), offset.dtype)
    if options.intercept:
        offset = offset + backend.cast(found.weights[..., count:, :], offset.dtype)
    # Complex targets make everything complex, but leave what is real so.
    spread = found.spread if backend.is_complex(mixer.dtype) else real_part(found.spread)
    likelihood = backend.cast(found.log_likelihood, real)
    valid = valid & xp.all(xp.isfinite(coefficients), axis=(-2, -1)) & ~xp.isnan(likelihood)
    arrays = coefficients, offset, backend.cast(spread, mixer.dtype), likelihood
    statistics = (backend.cast(x, real) for x in backend.constant((found.misfit, found.expected)))
    return Fit(
        landmarks, mixer, *(nan_unless(valid, X) for X in arrays), *statistics, valid, options
    )  # type: ignore[call-arg]


def doubt_of(moments: Moments, eps: float, mixer: Array, raised: Array = 0.0) -> Array:
    """What rounding costs the features, over the shift and what the landmarks really leave.

    The landmarks' diagonal was `raised` by this times its rounding share. To first order, that
    loses as much of each point as the squared coefficients which express it in the landmarks.
    """
    backend, (rank, count) = backend_of(mixer), mixer.shape[-2:]
    xp, (moments, mixer, raised) = backend.xp, backend.constant((moments, mixer, raised))
    mixer, share = backend.cast(mixer, moments.gram.dtype), rounding_share(eps, count)
    squares = real_part(xp.sum(conj(mixer) * (moments.gram[..., :rank, :rank] @ mixer), axis=-2))
    lost = _BEYOND_FIRST_ORDER * share * xp.abs(xp.sum(raised * squares, axis=-1))
    # Double precision is the reference, and so loses nothing.
    lost = xp.minimum(lost, xp.abs(moments.missed)) * float(eps > 1e-10)
    noise = moments.least * moments.count + xp.abs(moments.missed) - lost
    return (share * moments.trace + lost) / as_divisor(noise)


def require_in_range(fit: Fit) -> None:
    """A fit that has converged is finite, so JAX need not compile the check."""
    backend, X = fit.backend, fit.coefficients
    if backend.is_traced(X) or (not fit.converged.ndim and fit.converged):
        return
    if not backend.run(_is_finite, X, fit.log_likelihood):
        raise ValueError(f"The fit overflows {X.dtype}. Scale y down, or pass a larger shift.")


def warn_if_imprecise(doubt: Array, dtype: Any) -> None:
    backend = backend_of(doubt)
    if not backend.is_traced(doubt) and not largest_of(doubt) <= _WARN_FROM:
        warnings.warn(
            f"The shift is so small beside the kernel's diagonal that {dtype} cannot resolve it: "
            "variances will be too large, and the likelihood too low. Pass a larger shift, or use "
            "double precision (in JAX, set jax_enable_x64).",
            RuntimeWarning,
            stacklevel=6,
        )


def _is_finite(coefficients: Array, likelihood: Array) -> Array:
    xp = backend_of(likelihood).xp
    return xp.all(xp.isfinite(coefficients)) & ~xp.any(xp.isnan(likelihood))


def _can_double(K: Matrix) -> bool:
    """An array's entries, and a function's values, have been rounded for good."""
    named = isinstance(K, KernelMatrix) and not functions_in(K.bound)
    return named and K.backend.item_bytes(K.dtype) == 4 and has_double(K.backend)


def _in_double(K: Any, landmarks: Any, data: Data) -> tuple[Matrix, Landmarks, Data]:
    backend, double = K.backend, K.backend.double_dtype(K.dtype)
    y, shifts = (backend.cast(X, backend.double_dtype(X.dtype)) for X in data[:2])
    landmarks = PointLandmarks(landmarks.indices, landmarks.own.astype(double))
    return K.astype(double), landmarks, Data(y, shifts, data.present)


def _warn_if_unconverged(fit: Fit, report: Report) -> None:
    xp = fit.backend.xp
    if report.residual is not None and not xp.all(fit.converged):
        warnings.warn(
            "The exact solve did not converge: its relative residual is "
            f"{float(xp.max(report.residual)):.1e}. Pass neighbors, a higher rank, "
            "more max_steps or "
            "a larger shift, or use double precision.",
            RuntimeWarning,
            stacklevel=6,
        )

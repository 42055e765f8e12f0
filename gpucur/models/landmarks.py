"""The model on landmarks alone. It holds no other points."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from gpucur.backends import Array, Random, backend_of
from gpucur.fused import adjoint, at_least, promote, real_part, squared_norms, times
from gpucur.fused.triangular import is_lower, mixed
from gpucur.inputs.conversion import fetch
from gpucur.kernel_matrices.landmarks import PointLandmarks, sum_column_blocks
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.kernel_matrices.points import point_set
from gpucur.linalg.roots import rounding_share
from gpucur.matrices import Matrix, entry_noise, require_memory, workers
from gpucur.models import draws
from gpucur.models.absorbing import absorb, absorb_as_landmarks, with_noisy_landmarks
from gpucur.models.data import Data
from gpucur.models.fit import (
    WARN_FROM,
    Fit,
    Problem,
    Report,
    doubt_of,
    expansion,
    expansion_at,
    warn_if_imprecise,
    with_variances,
)
from gpucur.models.posterior import Approximate, Growth, Refit, without_own_point
from gpucur.models.updating import are_all, count_real
from gpucur.models.weights import following, moments_of, solve_weights
from gpucur.results import Nystrom


@dataclass(frozen=True, eq=False)
class OnLandmarks(Approximate):
    """The variance is the prior's, less what the landmarks explain, plus the weights' share."""

    @staticmethod
    def of(problem: Problem, constant: bool) -> tuple["OnLandmarks", Report]:
        fit, report = problem.K.backend.run(_fit_matrix, problem, constant=constant)
        return OnLandmarks(fit), report

    @staticmethod
    def of_factor(f: Nystrom, data: Data, constant: bool) -> "OnLandmarks":
        fit, doubt = f._backend.run(_fit_factor, f, data, constant=constant)
        return OnLandmarks(_checked(replace(fit, landmarks=f._landmarks), doubt))

    def mean(self, X_new: Any) -> Array:
        return expansion_at(X_new, self.fit.landmarks, self.fit.coefficients, self.fit.intercept)

    def variance(self, X_new: Any) -> Array:
        real = self.backend.real_dtype(self.fit.landmarks.matrix.dtype)
        return self.fit.landmarks.at(X_new, partial(_variance, self.fit), (), real)

    def covariance(self, P: Array) -> Array:
        own = self.fit.landmarks.matrix.for_one_call()
        require_memory(own, 3 * P.shape[-2] ** 2, "The covariance")
        return self.backend.run(_covariance, self.fit, own.on(own.down, P))

    def deviations(self, P: Array, count: int, random: Random) -> Array:
        return draws.on_landmarks(self.fit, P, count, random)

    def update(self, more: KernelMatrix, added: Data, growth: Growth, refit: Refit) -> Self:
        fit = self.fit
        landmarks = growth.landmarks
        assert isinstance(landmarks, PointLandmarks)
        if landmarks is fit.landmarks:
            predict = partial(expansion, fit.coefficients, fit.intercept)
            before = landmarks.on_points(more.down, predict, added.y.shape[-1:], added.y.dtype)
            fit, doubt = self.backend.run(absorb, fit, more, added, fetch(before))
        else:
            if growth.old_shifts is not None and fit.triangular:  # No update has done it yet.
                fit = self.backend.run(with_noisy_landmarks, fit, growth.old_shifts)
            more = more.on(fetch(more.down.array))
            fit, doubt = self.backend.run(absorb_as_landmarks, fit, landmarks, more, added)
        return self.with_fit(_checked(replace(fit, landmarks=landmarks), doubt))

    def leave_one_out(self, K: Matrix, data: Data) -> Array:
        fit = self.fit
        found = fit.landmarks.map_blocks(K, partial(_fitted_and_uncertain, fit))
        fitted = found[..., :-2, :].mT
        spreads = real_part(found[..., -2, :])
        if are_all(fit, count_real(data.present, K.shape[-1])):
            # What they miss of their own points is then the noise that an update gave them.
            prior = real_part(K.diagonal())
            missed = prior - real_part(found[..., -1, :])
            is_noise = missed > rounding_share(entry_noise(K), fit.rank) * prior
            spreads = spreads + self.backend.xp.where(is_noise, missed, 0.0)
        return without_own_point(fitted, data, spreads / data.shifts)

    def known_points(self) -> tuple[Array, Array] | None:
        landmarks = self.fit.landmarks
        if landmarks.indices is None or not isinstance(landmarks, PointLandmarks):
            return None
        return landmarks.own.down.array, landmarks.indices

    def arrays(self) -> dict[str, Array | None]:
        return self.fit.arrays()


def _checked(fit: Fit, doubt: Array) -> Fit:
    fit.require_in_range()
    if fit.backend.is_traced(doubt):
        return replace(fit, converged=fit.converged & (doubt < WARN_FROM))
    warn_if_imprecise(doubt, fit.mixer.dtype)
    return fit


def _fit_matrix(problem: Problem, *, constant: bool) -> tuple[Fit, Report]:
    K = problem.K
    backend = problem.K.backend
    scaled, unit, offset = problem.data.standardise(constant)
    diagonal = backend.with_derivative(problem.diagonal, lambda K: real_part(K.diagonal()), K)
    steady = backend.constant(problem.mixer)
    sums = partial(problem.landmarks.sum_blocks, K)
    moments = moments_of(sums, steady, True, constant, scaled, diagonal)
    fit, _, report = problem.solve(following(moments, steady, problem.W), unit, offset, constant)
    return fit, report


def _fit_factor(f: Nystrom, data: Data, *, constant: bool) -> tuple[Fit, Array]:
    backend, diagonal = f._backend, f._diagonal
    xp = backend.xp
    eps = backend.eps(f.dtype)
    if diagonal is None:  # Put what is unexplained where it costs most, so that the bound holds.
        shifts = xp.broadcast_to(data.shifts, f.shape[:-1])
        worst = backend.arange(f.shape[-1]) == xp.argmin(shifts, axis=-1, keepdims=True)
        diagonal = squared_norms(f.factor, -1) + xp.where(worst, f.trace_error[..., None], 0.0)
    scaled, unit, offset = data.resolvable(diagonal).standardise(constant)

    def sum_blocks(function: Any, *vectors: Array) -> Array:
        return point_set(f.factor).total(partial(_sum_over_factor, function), *vectors)

    moments = moments_of(sum_blocks, None, False, constant, scaled, diagonal)
    found = solve_weights(moments, unit, constant, eps)
    return Fit.of(f._landmarks, f._mixer, found, offset, True), doubt_of(moments, eps, f.rank)


def _sum_over_factor(function: Any, F: Array, *vectors: Array) -> Array:
    backend = backend_of(F)

    def read(start: Any, length: int) -> Array:
        return adjoint(backend.slice(F, start, length, -2))

    return sum_column_blocks(backend.parallel, read, F.shape[-1], function, *vectors)


def _variance(fit: Fit, cross: KernelMatrix) -> Array:
    backend = cross.backend
    team = workers(cross)
    lower = is_lower(fit.mixer)

    def block(start: Any, length: int) -> Array:
        points = backend.slice(cross.across.array, start, length, -2)
        R = mixed(fit.mixer, cross.between(cross.down.array, points), lower)
        rest = real_part(cross.bound.block_diagonal(points)) - squared_norms(R, -2)
        return at_least(rest, 0.0) + squared_norms(fit.uncertainty(R), -2)

    return team.map_blocks(block, cross.shape[-1], team.block_length(fit.mixer.shape, least=512))


def _covariance(fit: Fit, cross: KernelMatrix) -> Array:
    P = cross.across.array
    R = times(fit.mixer, cross.between(cross.down.array, P))
    S = fit.uncertainty(R)
    total = cross.between(P, P) - adjoint(R) @ R + adjoint(S) @ S
    return with_variances(total, _variance(fit, cross))


def _fitted_and_uncertain(fit: Fit, C: Array) -> Array:
    """For some of the landmarks' columns: the mean, the weights' variance, and `|R|^2`."""
    R = mixed(fit.mixer, C, is_lower(fit.mixer))
    fitted = (times(adjoint(C), fit.coefficients) + fit.intercept).mT
    sizes = (squared_norms(X, -2)[..., None, :] for X in (fit.uncertainty(R), R))
    return backend_of(C).xp.concat(promote(fitted, *sizes), axis=-2)

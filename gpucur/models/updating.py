"""A fit with more points, and its predictions with one point fewer."""

from dataclasses import replace
from functools import partial
from typing import Any

from gpucur.backends import Array, backend_of
from gpucur.fused import (
    abs2,
    adjoint,
    as_divisor,
    at_least,
    at_most,
    promote,
    real_part,
    squared_norms,
)
from gpucur.fused.inner import squared_lengths
from gpucur.fused.triangular import is_lower, mixed
from gpucur.inputs.conversion import fetch
from gpucur.kernel_matrices.landmarks import PointLandmarks
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.linalg import definiteness
from gpucur.matrices import Matrix, entry_noise, map_rows
from gpucur.models import exact, prediction
from gpucur.models.data import Data
from gpucur.models.fit import Fit, as_fit, doubt_of, fit_model, require_in_range, warn_if_imprecise
from gpucur.models.posterior import Posterior, moments_of, posterior
from gpucur.selection.landmarks.request import as_square


def training_set(fit: Fit) -> tuple[KernelMatrix, Data]:
    """Of a fit that holds its points, in their original order."""
    if fit.solution is not None:
        if fit.solution.data is None:
            raise ValueError("This exact model is from an older file, which lacks y. Fit it again.")
        return fit.solution.support.matrix, fit.solution.data
    backend, local = fit.backend, fit.local
    assert local is not None
    back = backend.xp.argsort(local.order, axis=-1)
    y, shifts, present = local.data
    data = Data(backend.take_rows(y, back), backend.take(shifts, back), backend.take(present, back))
    return local.K.on(local.K.down.take(back)), data


def refit(fit: Fit, more: KernelMatrix, added: Data) -> Fit:
    """From the points that the fit holds, and `more`."""
    (K, data), backend = training_set(fit), fit.backend
    xp = backend.xp

    def columns(data: Data) -> tuple[Array, Array]:
        shifts = xp.broadcast_to(data.shifts, data.y.shape[:-1])
        return shifts, shifts == shifts if data.present is None else data.present

    shifts, present = (
        xp.concat(pair, axis=-1) for pair in zip(columns(data), columns(added), strict=True)
    )
    data = Data(xp.concat(promote(data.y, added.y), axis=-2), shifts, present)
    K = K.on(K.down.extend(fetch(more.down.array)))
    diagonal, valid = definiteness.checked_diagonal(K)
    return fit_model(K, diagonal, fit.landmarks, data, fit.options, valid)


def absorb(fit: Fit, more: KernelMatrix, added: Data) -> Fit:
    """The old posterior is the prior of the weights' change, so the old points are not needed."""
    before = fit.landmarks.on_points(  # type: ignore[attr-defined]
        more.down,
        partial(prediction.expansion, fit.coefficients, fit.intercept),
        added.y.shape[-1:],
        added.y.dtype,
    )
    updated, doubt = fit.backend.run(_absorb, fit, more, added, fetch(before))
    require_in_range(updated)
    warn_if_imprecise(doubt, fit.mixer.dtype)
    return replace(updated, landmarks=fit.landmarks)


def _absorb(fit: Fit, more: KernelMatrix, added: Data, before: Array) -> tuple[Fit, Array]:
    backend, constant, diagonal = fit.backend, fit.options.intercept, real_part(more.diagonal())
    xp, rest = backend.xp, added.y - before
    rest = rest if added.present is None else xp.where(added.present[..., None], rest, 0.0)
    scaled, unit, _ = (
        added._replace(y=rest).resolvable(backend.constant(diagonal)).standardise(False)
    )
    sums = partial(fit.landmarks.sum_blocks, more)
    moments = moments_of(sums, fit.mixer, is_lower(fit.mixer), constant, scaled, diagonal)
    S = backend.cast(fit.spread, moments.gram.dtype)
    whitened = moments._replace(gram=S @ moments.gram @ adjoint(S), overlaps=S @ moments.overlaps)
    change = posterior(whitened, unit, False, backend.eps(fit.mixer.dtype))
    likelihood = fit.log_likelihood + change.log_likelihood
    if constant:  # The likelihood is that at the best intercept, not an integral over it.
        share = (2 if backend.is_complex(S.dtype) else 1) * added.y.shape[-1]
        likelihood = likelihood - share * xp.log(xp.abs(change.spread[..., -1, -1]))
    misfit, expected = change.misfit, change.expected
    if fit.misfit is not None:
        misfit, expected = misfit + fit.misfit, expected + fit.expected
    found = Posterior(adjoint(S) @ change.weights, change.spread @ S, likelihood, misfit, expected)
    new = as_fit(
        fit.landmarks,
        fit.mixer,
        found,
        backend.cast(fit.intercept, rest.dtype),
        fit.options,
        fit.converged,
    )
    doubt = doubt_of(moments, entry_noise(more), fit.mixer)
    total = fit.coefficients + new.coefficients
    finite = xp.all(xp.isfinite(total), axis=(-2, -1))
    return replace(new, coefficients=total, converged=new.converged & finite), doubt


def require_same_data(fit: Any, points: Any, data: Data) -> None:
    """As far as the fit can tell: from all its points and targets if it holds them, or from those
    of its landmarks."""
    backend, n, indices = fit.backend, data.y.shape[-2], fit.landmarks.indices
    if points.array.shape[-2] != n:
        raise ValueError(f"X has {points.array.shape[-2]} points. Pass the {n} of the fit.")
    own, real, pairs = fit.landmarks.own, data.present, []
    if fit.local is not None or fit.solution is not None:
        own, held = training_set(fit)
        pairs = [(held.y, data.y), (own.down.array, fetch(points.array))]
    elif indices is not None:
        pairs = [(own.down.array, points.take(indices))]
        real = None if real is None else backend.take(real, indices)
    for X, Y in pairs:
        gaps = squared_lengths(backend.constant(X - Y)) - 1e-12 * squared_lengths(
            backend.constant(X)
        )
        differs = backend.xp.any(gaps > 0 if real is None else (gaps > 0) & real)
        if not backend.is_traced(differs) and differs:
            raise ValueError("X and y are not those of the fit. Pass the same, in the same order.")


def leave_one_out(fit: Any, X: Any, data: Data) -> Array:
    """The residual without a point is the fitted one over `1 - h`, for its leverage h."""
    backend = fit.backend
    if fit.solution is not None:
        K = (
            fit.solution.support.matrix
            if isinstance(fit.landmarks, PointLandmarks)
            else as_square(X)
        )
        return backend.run(_exactly, fit, K, data)
    if fit.local is not None:
        local = fit.local
        return backend.take_rows(
            local_leave_one_out(fit, local.K.shape[-1]), backend.xp.argsort(local.order, axis=-1)
        )
    fitted = fetch(prediction.mean(fit, X))
    spreads = fetch(
        fit.landmarks.at(
            X, partial(_weights_variance, fit.mixer, fit.spread), (), data.shifts.dtype
        )
    )
    return _without_own_point(fitted, data, spreads / data.shifts, 1.0)


def local_leave_one_out(fit: Any, count: int) -> Array:
    """For the first `count` points in the order of a fit with neighbours."""
    P = fit.local.K.down.array[..., :count, :]
    return fit.backend.run(_from_neighbours, fit, P, prediction.neighbours_of(fit, P, more=1))


def _from_neighbours(fit: Any, P: Array, near: Array) -> Array:
    """Each point is conditioned on its neighbours less itself, as if it had come last."""
    backend, count = fit.backend, P.shape[-2]
    xp, near = backend.xp, backend.xp.where(near == backend.arange(count)[:, None], -1, near)

    def rows(own: Any, places: Array) -> Array:
        sizes = xp.stack([own.variance, squared_norms(own.features @ fit.spread.mT, -1)], axis=-1)
        return xp.concat(promote(prediction.conditional_mean(fit, own, places), sizes), axis=-1).mT

    found = prediction.over_new_points(fit, P, near, rows).mT
    y, shifts, present = fit.local.data
    data = Data(y[..., :count, :], shifts[..., :count], present[..., :count])
    noise, spreads = real_part(found[..., -2]) + data.shifts, real_part(found[..., -1])
    # Without the point, the variance is at most the prior's, which bounds the leverage.
    most = xp.where(
        spreads < noise, 1.0, 1 - noise / (fit.local.K.bound._diagonal(P) + data.shifts)
    )
    return _without_own_point(found[..., :-2], data, spreads / noise, most)


def _without_own_point(fitted: Array, data: Data, leverage: Array, most: Any) -> Array:
    backend = backend_of(fitted)
    xp, rest = backend.xp, at_least(1 - at_most(leverage, most), backend.eps(fitted.dtype))
    factors = 1 / rest - 1 if data.present is None else xp.where(data.present, 1 / rest - 1, 0.0)
    return fitted - (data.y - fitted) * factors[..., None]


def _weights_variance(mixer: Array, spread: Array, C: Matrix) -> Array:
    lower = is_lower(mixer)
    return map_rows(
        C.T,
        lambda block, _: squared_norms(
            prediction.uncertainty(spread, mixed(mixer, block.mT, lower)), -2
        ),
        512,
    )


def _exactly(fit: Any, K: Matrix, data: Data) -> Array:
    """The residual is the dual weight over the diagonal entry of the inverse."""
    xp, N, dual = K.backend.xp, exact.dense_root(K, data), fit.solution.dual
    own = squared_norms(N, -2)
    if fit.options.intercept:
        ones = xp.sum(N, axis=-1, keepdims=True)
        own = own - abs2(adjoint(N) @ ones)[..., 0] / squared_norms(ones, -2)
    found = data.y - dual / as_divisor(own)[..., None]
    if data.present is None:
        return found
    return xp.where(
        data.present[..., None], found, prediction.expansion(dual, fit.solution.intercept, K)
    )

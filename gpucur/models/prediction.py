"""A fit's mean, variance and covariance at new points."""

from functools import partial
from typing import Any

from gpucur.backends import Array, backend_of
from gpucur.fused import adjoint, at_least, conj, real_part, squared_norms, times
from gpucur.fused.conditional import Conditional, gather
from gpucur.fused.triangular import is_lower, mixed
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.linalg.gram import with_constant
from gpucur.matrices import Matrix, require_memory, workers
from gpucur.matrices.optional import times_rows
from gpucur.models.fit import Fit
from gpucur.models.neighbours import condition, feature_rows, weigh
from gpucur.models.search import find_neighbours

#: A new point has this many times the neighbours of one in the fit, which sees only earlier ones.
REACH = 2


def mean(fit: Any, X_new: Any) -> Array:
    """One point a row; lazy, if they are."""
    tail, dtype = fit.coefficients.shape[-1:], fit.coefficients.dtype
    if fit.solution is not None:
        support, dual, intercept, _ = fit.solution
        return support.at(X_new, partial(expansion, dual, intercept), tail, dtype)
    if fit.local is not None:
        return fit.landmarks.conform(X_new).apply(
            partial(_search_and_run, _local_mean, fit), tail, dtype
        )
    return fit.landmarks.at(X_new, partial(expansion, fit.coefficients, fit.intercept), tail, dtype)


def variance(fit: Any, X_new: Any) -> Array:
    real = fit.backend.real_dtype(fit.landmarks.matrix.dtype)
    if fit.local is not None:
        return fit.landmarks.conform(X_new).apply(
            partial(_search_and_run, _local_variance, fit), (), real
        )
    return fit.landmarks.at(X_new, partial(_variance, fit.mixer, fit.spread), (), real)


def covariance(fit: Fit, P: Array) -> Array:
    """For points in memory that have been checked."""
    own, q = fit.landmarks.matrix.for_one_call(), P.shape[-2]
    if fit.local is None:
        require_memory(own, 3 * q * q, "The covariance")
        return fit.backend.run(_covariance, fit.mixer, fit.spread, own.on(own.down, P))
    near = neighbours_of(fit, P)
    require_memory(
        own, 3 * q * (q + min(fit.local.K.shape[-1], q * near.shape[-1])), "The covariance"
    )
    return fit.backend.run(_local_covariance, fit, P, near)


def expansion(coefficients: Array, intercept: Array, C: Matrix) -> Array:
    """`C^H @ coefficients + intercept`."""
    product = conj(times_rows(C.T, adjoint(coefficients))).mT
    return C.backend.cast(product, coefficients.dtype) + intercept


def uncertainty(spread: Array, R: Array) -> Array:
    """A root of the weights' share of the covariance, for the landmarks' features R."""
    return mixed(spread, with_constant(R) if spread.shape[-1] > R.shape[-2] else R, True)


def _variance(mixer: Array, spread: Array, cross: KernelMatrix) -> Array:
    backend, team, lower = cross.backend, workers(cross), is_lower(mixer)

    def block(start: Any, length: int) -> Array:
        points = backend.slice(cross.across.array, start, length, -2)
        R = mixed(mixer, cross.between(cross.down.array, points), lower)
        rest = real_part(cross.bound._diagonal(points)) - squared_norms(R, -2)
        return at_least(rest, 0.0) + squared_norms(uncertainty(spread, R), -2)

    return team.map_blocks(block, cross.shape[-1], team.block_length(mixer.shape, least=512))


def _covariance(mixer: Array, spread: Array, cross: KernelMatrix) -> Array:
    P = cross.across.array
    R = times(mixer, cross.between(cross.down.array, P))
    S = uncertainty(spread, R)
    return _with_diagonal(
        cross.between(P, P) - adjoint(R) @ R + adjoint(S) @ S, _variance(mixer, spread, cross)
    )


def _with_diagonal(total: Array, variances: Array) -> Array:
    backend = backend_of(total)
    diagonal = backend.eye(total.shape[-1], backend.xp.bool)
    return backend.xp.where(
        diagonal, backend.cast(variances, total.dtype)[..., None], (total + adjoint(total)) / 2
    )


def neighbours_of(fit: Any, P: Array, more: int = 0) -> Array:
    """Among the points of the fit."""
    backend, local = fit.backend, fit.local
    index = backend.default_dtype("indexing")
    counted = backend.xp.sum(
        backend.cast(local.data.present, index), axis=-1, keepdims=True, dtype=index
    )
    limits = backend.xp.broadcast_to(counted, P.shape[:-1])
    return find_neighbours(local.K, P, limits, REACH * fit.options.neighbors + more)


def over_new_points(fit: Any, P: Array, near: Array, function: Any) -> Array:
    """`function(conditional, neighbours)` for blocks of the points, joined along the last axis."""
    backend, local = fit.backend, fit.local
    features = feature_rows(fit.landmarks, fit.mixer, P, fit.options.intercept)

    def block(start: Any, length: int) -> Array:
        points, own, places = (backend.slice(X, start, length, -2) for X in (P, features, near))
        return function(condition(local.K, local.rank, local.group(places), points, own), places)

    return backend.parallel.map_blocks(block, P.shape[-2], local.block_length(near.shape[-1]))


def conditional_mean(fit: Any, own: Conditional, near: Array) -> Array:
    """`c + (F* - B F) w + B (y - c)`."""
    rest = gather(fit.local.data.y, near) - fit.intercept[..., None, :, :]
    return (
        times(own.features[..., : fit.local.rank], fit.weights)
        + times(own.weights, rest)[..., 0, :]
        + fit.intercept
    )


def _search_and_run(function: Any, fit: Fit, P: Array) -> Array:
    return fit.backend.run(function, fit, P, neighbours_of(fit, P))


def _local_mean(fit: Fit, P: Array, near: Array) -> Array:
    return over_new_points(fit, P, near, lambda *given: conditional_mean(fit, *given).mT).mT


def _local_variance(fit: Fit, P: Array, near: Array) -> Array:
    return over_new_points(
        fit, P, near, lambda own, _: own.variance + squared_norms(own.features @ fit.spread.mT, -1)
    )


def _local_covariance(fit: Any, P: Array, near: Array) -> Array:
    """Of the predictions' errors: with `L = [I, -B]`, it is `L R L^T` and the weights' share."""
    backend, local, (*batch, q, count) = fit.backend, fit.local, near.shape
    xp, K, n = backend.xp, local.K, local.K.shape[-1]

    def rows(own: Conditional, _: Array) -> Array:
        return xp.concat(
            [own.weights[..., 0, :], own.variance[..., None], own.features], axis=-1
        ).mT

    found = over_new_points(fit, P, near, rows).mT
    B, H = found[..., None, :count], found[..., count + 1 :]
    # The old points that R is needed at: all, or if those are fewer, each point's own neighbours.
    used = xp.broadcast_to(backend.arange(n), (*batch, n))
    if q * count < n:
        used = xp.reshape(at_least(near, 0), (*batch, q * count))
        near = xp.broadcast_to(xp.reshape(backend.arange(q * count), (q, count)), near.shape)
    Z = xp.concat([P, K.down.take(used)], axis=-2)
    names = xp.concat([xp.full_like(near[..., 0], -1), used], axis=-1)
    shifts = xp.concat([xp.zeros_like(P[..., 0]), backend.take(local.data.shifts, used)], axis=-1)

    def times_L(X: Array) -> Array:
        return X[..., :q, :] - weigh(B, X[..., q:, :], near)

    def kernel_columns(start: Any, length: int) -> Array:
        same = names[..., None] == backend.slice(names, start, length, -1)[..., None, :]
        return times_L(
            K.between(Z, backend.slice(Z, start, length, -2))
            + xp.where(same, shifts[..., None], 0.0)
        )

    team = backend.parallel
    size = 8 * team.block_length((*batch, 1, max(q * count, Z.shape[-2])))
    half = team.map_blocks(kernel_columns, Z.shape[-2], size).mT
    whole = team.map_blocks(lambda *part: times_L(backend.slice(half, *part, -1)), q, size)
    F, S = H[..., : local.rank], H @ fit.spread.mT
    return _with_diagonal(whole - F @ F.mT + S @ S.mT, found[..., count] + squared_norms(S, -1))

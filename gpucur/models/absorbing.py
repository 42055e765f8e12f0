"""New data for a fit on landmarks. The old posterior is their prior, so no old point is needed."""

import math
from dataclasses import replace
from functools import partial

from gpucur.backends import Array, backend_of
from gpucur.fused import (
    adjoint,
    at_least,
    householder_lq,
    real_part,
    scaled_norms,
    squared_norms,
    times,
)
from gpucur.fused.triangular import is_lower
from gpucur.kernel_matrices.landmarks import Landmarks
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.linalg.roots import raised_inverse_root
from gpucur.matrices import entry_noise
from gpucur.models.data import Data
from gpucur.models.fit import Fit, doubt_of
from gpucur.models.weights import Moments, Weights, moments_of, solve_weights


def with_noisy_landmarks(fit: Fit, shifts: Array) -> Fit:
    """The same model, whose landmarks are all its points, on features that are well conditioned.

    Half of each point's noise counts as part of its landmark's value. That changes no result, but
    bounds the pivots from below: close points would otherwise magnify errors until they overflow.
    """
    backend = fit.backend
    xp = backend.xp
    own = fit.landmarks.matrix.for_one_call()
    W = own.between(own.down.array, own.down.array)
    present = shifts < math.inf
    finite = xp.where(present, shifts, xp.min(shifts, axis=-1, keepdims=True))
    half = backend.cast(finite, backend.real_dtype(W.dtype)) / 2
    data = Data(xp.zeros_like(W[..., :1]), half, present).resolvable(real_part(backend.diagonal(W)))
    mixer, features = _noisy_root(W, data.shifts)
    moments = _moments_at_once(features, fit.has_intercept, data, squared_norms(features, -2))
    found = solve_weights(
        moments, real_part(data.y[..., :1, :]) + 1, fit.has_intercept, backend.eps(W.dtype)
    )
    return replace(fit, mixer=mixer, spread=backend.cast(found.spread, W.dtype))


def _noisy_root(W: Array, noise: Array) -> tuple[Array, Array]:
    """The inverse root of W with `noise` on its diagonal; and its points' features."""
    W = W + backend_of(W).eye(W.shape[-1], W.dtype) * noise[..., None]
    root = raised_inverse_root(W, 0 * noise)
    return root, root @ W


def absorb_as_landmarks(
    fit: Fit, landmarks: Landmarks, more: KernelMatrix, added: Data
) -> tuple[Fit, Array]:
    """`absorb`, with `more` points as landmarks too, where the old ones explain all the old data.

    They are noisy, as in `with_noisy_landmarks`.
    """
    backend = fit.backend
    xp = backend.xp
    own = fit.landmarks.matrix.for_one_call()
    P = more.down.array
    C = own.between(own.down.array, P)
    R = fit.mixer @ C
    block = more.between(P, P)
    rounding = entry_noise(more) * fit.blur(R, xp.abs(backend.diagonal(block)))
    half = added.shifts / 2
    root, beyond = _noisy_root(block - adjoint(R) @ R, xp.maximum(half, rounding))
    features = xp.concat([R, beyond], axis=-2)
    before = times(adjoint(C), fit.coefficients) + fit.intercept
    wider = _widened(fit, landmarks, R, root)
    fit, doubt = absorb(wider, more, added._replace(shifts=half), before, features)
    return fit, xp.maximum(doubt, backend.constant(xp.max(rounding / added.shifts, axis=-1) - 0.5))


def _widened(fit: Fit, landmarks: Landmarks, R: Array, root: Array) -> Fit:
    """Each new feature is zero at the old data, so its weight still has its prior."""
    backend = fit.backend
    xp = backend.xp
    k = fit.rank
    q = root.shape[-1]
    below = xp.concat([-root @ (adjoint(R) @ fit.mixer), root], axis=-1)
    mixer = xp.concat([_with_zeros(fit.mixer, fit.mixer.shape[-1], q), below], axis=-2)
    S = _with_zeros(fit.spread, k, q)
    units = backend.cast(backend.arange(q)[:, None] + k == backend.arange(S.shape[-1]), S.dtype)
    units = xp.broadcast_to(units, (*S.shape[:-2], *units.shape))
    rows = [S[..., :k, :], units, *([S[..., k:, :]] if fit.has_intercept else [])]
    coefficients = _with_zeros(fit.coefficients.mT, fit.mixer.shape[-1], q).mT
    spread = xp.concat(rows, axis=-2)
    return replace(fit, landmarks=landmarks, mixer=mixer, spread=spread, coefficients=coefficients)


def _with_zeros(X: Array, place: int, count: int) -> Array:
    """With so many columns of zeros from this `place` on."""
    backend = backend_of(X)
    zeros = backend.zeros((*X.shape[:-1], count), X.dtype)
    later = [X[..., place:]] if place < X.shape[-1] else []
    return backend.xp.concat([X[..., :place], zeros, *later], axis=-1)


def absorb(
    fit: Fit, more: KernelMatrix, added: Data, before: Array, features: Array | None = None
) -> tuple[Fit, Array]:
    """The fit with `more` points, whose predictions were `before`; and its doubt.

    If their `features` are given, those explain them wholly.
    """
    backend = fit.backend
    diagonal = real_part(more.diagonal()) if features is None else squared_norms(features, -2)
    xp = backend.xp
    rest = added.y - before
    rest = rest if added.present is None else xp.where(added.present[..., None], rest, 0.0)
    resolvable = added._replace(y=rest).resolvable(backend.constant(diagonal))
    scaled, unit, _ = resolvable.standardise(False)
    few = features is not None or 8 * more.shape[-1] <= fit.rank
    few = few and not backend.is_differentiated((fit, more, added))
    found, doubt = (_by_points if few else _by_sums)(fit, more, features, scaled, unit, diagonal)
    likelihood = fit.log_likelihood + found.log_likelihood
    if fit.has_intercept:  # The likelihood is that at the best intercept, not an integral over it.
        share = (2 if backend.is_complex(rest.dtype) else 1) * added.y.shape[-1]
        old, new = (scaled_norms(S[..., -1], -1) for S in (fit.spread, found.spread))
        likelihood = likelihood - share * xp.log(new / old)
    found = found._replace(log_likelihood=likelihood)
    if fit.misfit is not None:
        found = found._replace(
            misfit=found.misfit + fit.misfit, expected=found.expected + fit.expected
        )
    offset = backend.cast(fit.intercept, rest.dtype)
    change = Fit.of(fit.landmarks, fit.mixer, found, offset, fit.converged)
    total = fit.coefficients + change.coefficients
    converged = change.converged & xp.all(xp.isfinite(total), axis=(-2, -1))
    triangular = fit.triangular and not few
    return replace(change, coefficients=total, converged=converged, triangular=triangular), doubt


def _by_sums(
    fit: Fit, more: KernelMatrix, R: Array | None, data: Data, unit: Array, diagonal: Array
) -> tuple[Weights, Array]:
    """The change in the weights, in O(k^3) time beside the pass over the points."""
    backend = fit.backend
    if R is None:
        sums = partial(fit.landmarks.sum_blocks, more)
        moments = moments_of(
            sums, fit.mixer, is_lower(fit.mixer), fit.has_intercept, data, diagonal
        )
    else:
        moments = _moments_at_once(R, fit.has_intercept, data, diagonal)
    S = backend.cast(fit.spread, moments.gram.dtype)
    whitened = moments._replace(gram=S @ moments.gram @ adjoint(S), overlaps=S @ moments.overlaps)
    change = solve_weights(whitened, unit, False, backend.eps(fit.mixer.dtype))
    found = change._replace(weights=adjoint(S) @ change.weights, spread=change.spread @ S)
    return found, doubt_of(moments, entry_noise(more), fit.rank)


def _by_points(
    fit: Fit, more: KernelMatrix, R: Array | None, data: Data, unit: Array, diagonal: Array
) -> tuple[Weights, Array]:
    """The same in O(k^2 q) time, since q points tell of only q directions of the weights."""
    backend = fit.backend
    R = fit.mixer @ fit.landmarks.map_blocks(more, _unchanged) if R is None else R
    L, Q = householder_lq(adjoint(fit.uncertainty(R)))
    moments = _moments_at_once(adjoint(L), False, data, diagonal)
    missed = at_least(diagonal - squared_norms(R, -2), 0.0) * data.least / data.shifts
    moments = moments._replace(missed=backend.cast(data.total(missed), moments.missed.dtype))
    change = solve_weights(moments, unit, False, backend.eps(fit.mixer.dtype))
    seen = Q @ fit.spread
    shrunk = times(change.spread, seen) - seen
    shrunk = shrunk if backend.is_complex(seen.dtype) else real_part(shrunk)
    spread = adjoint(Q) @ backend.cast(shrunk, seen.dtype)
    spread += fit.spread
    found = change._replace(weights=times(adjoint(seen), change.weights), spread=spread)
    return found, doubt_of(moments, entry_noise(more), fit.rank)


def _moments_at_once(R: Array, constant: bool, data: Data, diagonal: Array) -> Moments:
    return moments_of(lambda add, *rows: add(R, *rows), None, False, constant, data, diagonal)


def _unchanged(C: Array) -> Array:
    return C

"""What a model must see to when it is given more points, or its own again."""

import math
import warnings
from dataclasses import replace

from gpucur.backends import Array, backend_of
from gpucur.fused import at_least
from gpucur.fused.inner import squared_lengths
from gpucur.inputs.conversion import fetch
from gpucur.kernel_matrices.landmarks import Landmarks, PointLandmarks
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.matrices import Matrix
from gpucur.models.fit import Fit
from gpucur.models.posterior import Growth, Posterior

#: A model in which every point is a landmark grows to this many, or to twice its size at a time.
_MOST_LANDMARKS = 4096
#: New points may be missed by this many times as much as the old ones, counting their noise.
_UNEXPLAINED = 10.0


def count_real(present: Array | None, size: int) -> int:
    """The most points of any batch item that are no padding, as far as that can be seen."""
    if present is None or (backend := backend_of(present)).is_traced(present):
        return size
    return int(backend.xp.max(backend.xp.count_nonzero(present, axis=-1)))


def growth_of(
    fit: Fit, size: int, present: Array | None, shifts: Array | None, more: KernelMatrix
) -> Growth:
    """If the landmarks are all the `size` old points that are `present`, `more` join them."""
    counted = count_real(present, size)
    backend = fit.backend
    old = fit.landmarks
    q = more.shape[-1]
    if not are_all(fit, counted) or old.count + q > max(_MOST_LANDMARKS, 2 * old.count):
        return Growth(old)
    own = old.matrix.on(old.matrix.down.extend(fetch(more.down.array)))
    indices = None
    if old.indices is not None:
        new = backend.xp.broadcast_to(size + backend.arange(q), more.shape[:-1])
        indices = backend.xp.concat([old.indices, new], axis=-1)
    return Growth(PointLandmarks(indices, own), _shifts_at(old, size, present, shifts))


def _shifts_at(
    landmarks: Landmarks, size: int, present: Array | None, shifts: Array | None
) -> Array | None:
    """Infinite for padding."""
    if shifts is None or landmarks.count != size:
        return None
    backend = backend_of(shifts)
    shifts = shifts if present is None else backend.xp.where(present, shifts, math.inf)
    each = backend.xp.broadcast_to(shifts, landmarks.matrix.shape[:-1])
    if landmarks.indices is not None:
        return backend.take(each, landmarks.indices)
    return each if shifts.shape[-1:] in ((), (1,)) else None


def are_all(fit: Fit, counted: int) -> bool:
    """Landmarks that were given as points are those of the data if they miss nothing of them."""
    landmarks, expected = fit.landmarks, fit.expected
    if landmarks.indices is not None:
        return landmarks.count >= counted
    if landmarks.count != counted or expected is None or fit.backend.is_traced(expected):
        return False
    return bool(fit.backend.xp.all(expected < 1.001 * counted))


def checked_for_coverage(posterior: Posterior, old: Fit, n_old: int, n_new: int) -> Posterior:
    """Warn if the landmarks miss far more of the new points than of the old ones."""
    backend = old.backend
    fit = posterior.fit
    if old.expected is None:
        return posterior
    ratios = (fit.expected - old.expected) / n_new / at_least(old.expected / n_old, 1.0)
    if backend.is_traced(ratios):
        return posterior.with_fit(replace(fit, converged=fit.converged & (ratios <= _UNEXPLAINED)))
    if backend.xp.any(ratios > _UNEXPLAINED):
        warnings.warn(
            "The model's landmarks cannot explain the new points, so the update hardly learns "
            "them, and may spoil predictions elsewhere. Fit again with more landmarks, which can "
            "keep the old ones as indices; or pass neighbors.",
            RuntimeWarning,
            stacklevel=5,
        )
    return posterior


def has_points(K: Matrix, posterior: Posterior, real: Array | None) -> Array:
    """For each batch item, whether K has those points of the fit that the model knows."""
    if not isinstance(K, KernelMatrix) or (known := posterior.known_points()) is None:
        return True
    backend = K.backend
    own, places = known
    given = fetch(K.down.array) if places is None else K.down.take(places)
    own, given = backend.constant((own, given))
    differs = squared_lengths(own - given) > 1e-12 * squared_lengths(own)
    if real is not None:
        differs = differs & (real if places is None else backend.take(real, places))
    return ~backend.xp.any(differs, axis=-1)

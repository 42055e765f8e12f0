"""From the sums over all points to the weights, their uncertainty and the likelihood."""

import math
from typing import NamedTuple

from gpucur.backends import Array, backend_of
from gpucur.decompositions.regress.data import Data
from gpucur.decompositions.regress.moments import Moments
from gpucur.fused import abs2, adjoint, real_part, times
from gpucur.linalg.definite import whitener


class Posterior(NamedTuple):
    #: A prediction is `kernel(point, landmarks) @ coefficients`.
    coefficients: Array
    #: The weights of the whitened features have the covariance `spread^H spread`.
    spread: Array
    log_likelihood: Array
    #: The share of K's trace that the landmarks leave. Only an indefinite K makes it negative.
    unexplained: Array


def posterior(moments: Moments, mixer: Array, data: Data, n: int) -> Posterior:
    """The weights are solved for directly. Going through the dual vector would cancel."""
    gram, overlaps, energy, trace = moments
    backend = backend_of(gram)
    xp, real = backend.xp, backend.real_dtype(gram.dtype)
    count, targets = overlaps.shape[-2:]
    least = backend.cast(data.least, real)[..., 0]
    B = gram + least[..., None, None] * backend.eye(count, gram.dtype)
    inverse, logdet, _ = whitener(B, backend.eps(mixer.dtype) / 4, 1.0)
    half = inverse @ overlaps
    missed = trace - xp.sum(real_part(backend.diagonal(gram)), axis=-1)
    misfit = energy - xp.sum(abs2(half), axis=-2)
    # Titsias's bound. Complex values have a circular normal density, with twice the exponent.
    halves = 1 if backend.is_complex(gram.dtype) else 0.5
    noise = xp.log(backend.cast(data.shifts, real) * (math.pi / halves))
    noise = (
        n * xp.mean(noise, axis=-1)
        if data.present is None
        else xp.sum(xp.where(data.present, noise, 0.0), axis=-1)
    )
    shared = noise + logdet - count * xp.log(least) + xp.where(missed < 0, 0.0, missed) / least
    misfit = data.restored(xp.where(misfit < 0, 0.0, misfit)[..., None, :])
    misfit = xp.sum(data.restored(misfit / least[..., None, None]), axis=(-2, -1))
    likelihood = -halves * (targets * shared + misfit)
    coefficients = times(adjoint(mixer), adjoint(inverse) @ half)
    return Posterior(
        backend.cast(data.restored(coefficients), data.y.dtype),
        backend.cast(_like(inverse, mixer) * xp.sqrt(least)[..., None, None], mixer.dtype),
        backend.cast(likelihood, backend.real_dtype(mixer.dtype)),
        missed / xp.where(trace > 0, trace, 1.0),
    )


def _like(X: Array, mixer: Array) -> Array:
    """Complex targets make everything complex, but leave what is real so."""
    return X if backend_of(X).is_complex(mixer.dtype) else real_part(X)

"""From sums over all points to the features' weights, their uncertainty and the likelihood."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from gpucur.backends import Array, backend_of
from gpucur.fused import abs2, adjoint, at_least, real_part, safe_sqrt
from gpucur.linalg.gram import normal_equations
from gpucur.linalg.roots import inverse_root, whitened_cholesky
from gpucur.models.data import Data


class Moments(NamedTuple):
    """For features R, one point a column, and weights `w = least / noise`.

    They are in double precision, if there is one.
    """

    #: `R diag(w) R^H`, `R diag(w) y`, and for each target `sum(w |y|^2)`.
    gram: Array
    overlaps: Array
    energy: Array
    #: `sum(w diagonal(K))`, and the part of that which the features leave unexplained.
    trace: Array
    missed: Array
    #: The number of points, the sum of `log(noise)`, and `least`.
    count: Array
    log_noise: Array
    least: Array


class Weights(NamedTuple):
    #: Of the features, for the targets on their own scale; and with covariance `spread^H spread`.
    weights: Array
    spread: Array
    log_likelihood: Array
    #: For each target, `y^H inv(covariance) y`; and what the model expects of that.
    misfit: Array
    expected: Array


def moments_of(
    sum_blocks: Callable[..., Array],
    mixer: Array | None,
    lower: bool,
    constant: bool,
    data: Data,
    diagonal: Array,
) -> Moments:
    """For the features `mixer @ C`, and maybe a `constant` one. `sum_blocks` runs over C."""
    backend = backend_of(data.y)
    weights = data.weights
    xp = backend.xp
    double = backend.double_dtype(data.y.dtype)
    real = backend.real_dtype(double)
    vectors = (data.y.mT,)
    # Only this ratio, which is 1, has the derivative in a shift that all the points share.
    ratios = backend.cast(data.least / data.shifts if weights is None else weights, real)
    if weights is not None:
        vectors += (xp.where(weights > 0, safe_sqrt(weights), 0.0),)  # type: ignore[assignment]
    both = sum_blocks(partial(normal_equations, mixer, lower, constant), *vectors)
    both, count = both * ratios[..., None] if weights is None else both, both.shape[-2]
    trace = xp.sum(ratios * backend.cast(diagonal, real), axis=-1)
    explained = real_part(backend.diagonal(both[..., :count]))[..., : count - constant]
    shifts = backend.cast(data.shifts, real)
    return Moments(
        both[..., :count],
        both[..., count:],
        xp.sum(ratios[..., None] * abs2(backend.cast(data.y, double)), axis=-2),
        trace,
        trace - xp.sum(explained, axis=-1),
        data.total(xp.ones_like(shifts)),
        data.total(xp.log(shifts)),
        backend.cast(data.least, real)[..., 0],
    )


def following(moments: Moments, mixer: Array, W: Array) -> Moments:
    """The moments of a constant `mixer`, with the derivatives that it has as W's inverse root.

    They come from turning the whitened features. Through the mixer itself, a backward pass would
    magnify its rounding errors by the root of W's condition number.
    """
    backend = backend_of(W)
    count = W.shape[-1]
    xp = backend.xp

    def turned(moments: Moments, mixer: Array, W: Array) -> Moments:
        turn = backend.cast(whitened_cholesky(mixer, W)[1], moments.gram.dtype)

        def rows(X: Array) -> Array:
            """A constant feature stays as it is."""
            top = turn @ X[..., :count, :]
            return top if X.shape[-2] == count else xp.concat([top, X[..., count:, :]], axis=-2)

        gram = adjoint(rows(adjoint(rows(moments.gram))))
        gained = real_part(backend.diagonal(gram - moments.gram))
        missed = moments.missed - xp.sum(gained, axis=-1)
        return moments._replace(gram=gram, overlaps=rows(moments.overlaps), missed=missed)

    return backend.with_derivative(moments, turned, moments, mixer, W)


def solve_weights(moments: Moments, unit: Array, free: bool, eps: float) -> Weights:
    """The weights have a standard normal prior; if `free`, the last has none.

    They are solved for directly: going through the dual vector would cancel. The targets were
    divided by `unit`, and the features have this `eps`.
    """
    backend = backend_of(unit)
    xp = backend.xp
    gram, overlaps, energy, _, missed, count, log_noise, least = moments
    size, targets = overlaps.shape[-2:]
    prior = backend.eye(size, gram.dtype) * backend.cast(
        backend.arange(size) < size - free, gram.dtype
    )
    inverse = inverse_root(gram + least[..., None, None] * prior, eps / 4, 1.0)[0]
    spread = inverse * xp.sqrt(least)[..., None, None]
    half = inverse @ overlaps
    unit = backend.cast(unit, least.dtype)
    misfit = at_least(energy - xp.sum(abs2(half), axis=-2), 0.0) * unit[..., 0, :]
    misfit = misfit / least[..., None] * unit[..., 0, :]
    missed = at_least(missed, 0.0) / least
    # Titsias's bound. Complex values have a circular normal density, with twice the exponent.
    halves = 1 if backend.is_complex(gram.dtype) else 0.5
    logdet = -2 * xp.sum(xp.log(xp.abs(backend.diagonal(spread)))[..., : size - free], axis=-1)
    shared = count * math.log(math.pi / halves) + log_noise + logdet + missed
    likelihood = -halves * (targets * shared + xp.sum(misfit, axis=-1))
    return Weights(adjoint(inverse) @ half * unit, spread, likelihood, misfit, count + missed)

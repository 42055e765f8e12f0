"""Stationary kernels on JAX."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from gpucur.backends import Array
from gpucur.backends.jax import BACKEND
from gpucur.backends.workers import known_size
from gpucur.fused.stationary import Radial, distances
from gpucur.fused.stationary import negated_distances as _dispatched

#: Up to this many features, and differences in all, the expansion saves too little time to be worth
#: compiling beside the differences.
_FEATURES, _DIFFERENCES = 16, 2**21
#: With half as many features, that holds for more differences, except in a derivative.
_MORE_DIFFERENCES = 2**24
_portable: Any = _dispatched.__wrapped__  # type: ignore[attr-defined]


def negated_distances(X: Array, Y: Array, radial: Radial) -> Array:
    most = _MORE_DIFFERENCES if 2 * X.shape[-1] <= _FEATURES else _DIFFERENCES
    if not 0 < X.shape[-1] <= _FEATURES or (_differences(X, Y) > most and not BACKEND.on_gpu):
        return NotImplemented
    form = _feature_by_feature if BACKEND.on_gpu else _in_one_kernel
    value = form(*BACKEND.constant((X, Y, radial.weights)), radial.profile.power)
    return BACKEND.with_derivative(value, _differentiable, X, Y, radial)


def _differences(X: Array, Y: Array) -> int:
    return int(known_size(X.shape) * Y.shape[-2])


def _feature_by_feature(X: Array, Y: Array, weights: Array, power: int) -> Array:
    """For a GPU, where this is one kernel, and the expansion's branch would be a wait."""
    columns = zip(*(jnp.unstack(Z[..., None], axis=-2) for Z in (X, Y, weights)), strict=True)
    return -sum(jnp.abs((x - y.mT) * weight) ** power for x, y, weight in columns)


def _in_one_kernel(X: Array, Y: Array, weights: Array, power: int) -> Array:
    """For the CPU."""
    # A product stores Y by features. XLA would fuse a transpose, and then not use vector code.
    across = jnp.matmul(BACKEND.eye(X.shape[-1], Y.dtype), Y.mT, precision="highest")
    scaled = (X[..., None] - across[..., None, :, :]) * weights[..., None]
    terms = jnp.abs(scaled) if power == 1 else scaled * scaled
    # XLA would store all the terms to give a plain sum to a library.
    return -lax.reduce(terms, np.zeros((), terms.dtype), _add_magnitude, [terms.ndim - 2])


def _add_magnitude(total: Array, term: Array) -> Array:
    return total + jnp.abs(term)


def _differentiable(X: Array, Y: Array, radial: Radial) -> Array:
    if _differences(X, Y) > _DIFFERENCES:
        return _portable(X, Y, radial)
    return -distances(X, Y, radial.weights, radial.profile.power)

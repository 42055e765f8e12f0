"""Stationary kernels on JAX."""

from gpucur.backends import Array
from gpucur.backends.workers import known_size
from gpucur.fused.stationary import Radial, distances

#: Up to this many features, and differences in all, the expansion saves too little time to be worth
#: compiling beside the differences.
_FEATURES, _DIFFERENCES = 16, 2**21


def negated_distances(X: Array, Y: Array, radial: Radial) -> Array:
    if X.shape[-1] > _FEATURES or known_size(X.shape) * Y.shape[-2] > _DIFFERENCES:
        return NotImplemented
    return -distances(X, Y, radial.weights, radial.profile.power)

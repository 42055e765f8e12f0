"""Stationary kernels on NumPy."""

import numpy as np

from gpucur.backends import NUMPY, Array


def distances(X: Array, Y: Array, weights: Array, power: int) -> Array:
    from scipy.spatial.distance import cdist

    if X.ndim > 2:
        return NotImplemented
    # Scaling by powers of two is exact, so far-out points keep their differences.
    mantissas, exponents = np.frexp(np.asarray(weights[0], float))
    P, Q = (np.ldexp(np.asarray(Z, float), exponents) for Z in (X, Y))
    metric = "cityblock" if power == 1 else "sqeuclidean"
    return NUMPY.cast(cdist(P, Q, metric, w=mantissas**power), X.dtype)

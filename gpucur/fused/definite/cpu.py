"""The diagonal of a NumPy array, changed in place."""

import numpy as np

from gpucur.backends import Array


def add_to_diagonal(X: Array, values: Array) -> Array:
    np.einsum("...ii->...i", X)[...] += values
    return X

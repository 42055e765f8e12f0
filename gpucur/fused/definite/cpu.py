"""Inverses of positive definite matrices on NumPy, which has no batched triangular inverse."""

import numpy as np

from gpucur.backends import NUMPY, Array
from gpucur.fused.triangular import triangular_gram


def add_to_diagonal(X: Array, values: Array) -> Array:
    np.einsum("...ii->...i", X)[...] += values
    return X


def inverse_and_logdet(X: Array, values: Array) -> tuple[Array, Array]:
    N = NUMPY.cholesky_and_inverse(add_to_diagonal(X, values))[1]
    return triangular_gram(N), -2 * np.log(np.einsum("...ii->...i", N)).sum(axis=-1)

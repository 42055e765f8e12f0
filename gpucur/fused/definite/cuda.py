"""The diagonal of a CuPy array, changed in place."""

from gpucur.backends import Array


def add_to_diagonal(X: Array, values: Array) -> Array:
    diagonal = X.diagonal(0, -2, -1)
    diagonal += values
    return X

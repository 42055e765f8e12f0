"""The product of a few rows with a large array."""

from gpucur.backends import Array
from gpucur.fused.dispatch import fused
from gpucur.fused.entrywise import times


@fused
def thin_product(A: Array, X: Array, transposed: bool, unit: Array = None) -> Array:
    """`X @ A`, or `X @ A.T`. Given the size of A as `unit`, single precision of that is enough."""
    return times(X, A.mT if transposed else A)

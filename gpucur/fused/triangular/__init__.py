"""Products with a matrix that may be lower triangular."""

from typing import Any

from gpucur.backends import Array, backend_of
from gpucur.fused.dispatch import fused


@fused
def set_mixed(out: Array, column: Any, mixer: Array, X: Array, lower: bool) -> Array:
    """`out` with `mixer @ X` from a column on: use only the returned array."""
    return backend_of(out).set_product(out, 0, column, mixer, X)[0]


def mixed(mixer: Array, X: Array, lower: bool) -> Array:
    """`mixer @ X`."""
    shape = (*mixer.shape[:-1], X.shape[-1])
    return set_mixed(backend_of(X).zeros(shape, X.dtype), 0, mixer, X, lower)


@fused
def is_lower(mixer: Array) -> bool:
    """Whether it is lower triangular, on a back end that can gain by that."""
    return False

"""Products with a matrix that may be lower triangular."""

from typing import Any

from gpucur.backends import Array, backend_of
from gpucur.fused.dispatch import fused
from gpucur.fused.entrywise import adjoint


@fused
def set_mixed(
    out: Array, row: Any, column: Any, mixer: Array, X: Array, lower: bool
) -> tuple[Array, Array]:
    """`set_product` of the back end: `out` with `mixer @ X` in it, and that product."""
    return backend_of(out).set_product(out, row, column, mixer, X)


@fused
def mixed(mixer: Array, X: Array, lower: bool) -> Array:
    """`mixer @ X`."""
    return mixer @ X


@fused
def is_lower(mixer: Array) -> bool:
    """Whether it is lower triangular, on a back end that can gain by that."""
    return False


@fused
def times_window(X: Array, window: Array) -> Array:
    """`X @ window`, where that is some consecutive columns of a larger array."""
    return X @ window


@fused
def triangular_gram(L: Array) -> Array:
    """`L^H L`, for a lower triangle."""
    return adjoint(L) @ L


@fused
def carried(R: Array) -> Array:
    """The factor's buffer as a loop should carry it; and from that, the buffer again."""
    return R

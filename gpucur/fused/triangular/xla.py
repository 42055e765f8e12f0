"""The factor's buffer on JAX."""

from typing import Any

from jax.experimental.layout import Layout, with_layout_constraint

from gpucur.backends import Array, backend_of


def set_mixed(out: Array, row: Any, column: Any, mixer: Array, X: Array, lower: bool) -> Any:
    """On a GPU it is stored by columns, so that its transpose, the result, is no second copy."""
    backend = backend_of(out)
    if not backend.on_gpu:
        return NotImplemented
    out, product = backend.set_product(out, row, column, mixer, X)
    *batch, rows, columns = range(out.ndim)
    constrained: Any = with_layout_constraint
    return constrained(out, Layout((*batch, columns, rows))), product

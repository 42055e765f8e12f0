"""Norms on CuPy."""

from gpucur.backends import Array
from gpucur.fused import norms
from gpucur.fused.launch import checked_on, launch, strided


@checked_on(lambda draw: [(draw(2, 35, 37), axis) for axis in (-1, -2)], norms.squared_norms)
def squared_norms(X: Array, axis: int, factor: Array = None) -> Array:
    if factor is not None:
        return NotImplemented
    X = X if axis == -1 else X.mT
    *batch, vectors, length = X.shape
    X, item, apart, along = strided(X)
    parts = max(min(32, length), length // 256)
    shape = (*batch, vectors, parts) if along == 1 else (*batch, parts, vectors)
    sums = launch("norms", shape, X, X, vectors, length, parts, item, apart, along)[0]
    return sums.sum(axis=-1 if along == 1 else -2)

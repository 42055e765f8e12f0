"""The sparse product on CuPy."""

from typing import Any

import cupy
import numpy as np

from gpucur.backends import Array
from gpucur.fused.launch import checked_on, contiguous, launch, strided
from gpucur.fused.sparse_product import SparseSketch
from gpucur.fused.sparse_product import sparse_product as twin


def _samples(draw: Any) -> Any:
    sources = cupy.asarray([[[2, 0, 1], [1, 2, 0]], [[3, 5, 4], [5, 4, 3]]])
    S = SparseSketch(sources, draw(2, 2, 3) * (sources < 5))
    return [(draw(2, 5, 5), transposed, S) for transposed in (False, True)]


@checked_on(_samples, twin)
def sparse_product(X: Array, transposed: bool, S: SparseSketch) -> Array:
    sources, weights, mix = S
    X = X.mT if transposed else X
    *batch, m, n = X.shape
    blocks, rounds, size = sources.shape
    X, *strides = strided(X)
    entries = contiguous(sources.astype(np.int64, copy=False), weights)
    arguments = X, *entries, blocks * rounds, size, m, n, *strides
    product = launch("sparse_product", (*batch, size, n), X, *arguments)[0]
    return product if mix is None else mix @ product

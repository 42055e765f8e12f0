"""The sparse product on CuPy."""

from typing import Any

import cupy
import numpy as np

from gpucur.backends import Array
from gpucur.fused.launch import checked_on, contiguous, launch, launch_teams, strided
from gpucur.fused.sparse_product import SparseSketch
from gpucur.fused.sparse_product import sparse_product as twin

#: As in kernel.cu.
_TILE_BYTES = 16384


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
    X, item, down, across = strided(X)
    given = X, *contiguous(sources.astype(np.int64, copy=False), weights)
    if down == 1 and (columns := _TILE_BYTES // (size * X.itemsize)):
        product, teams = cupy.empty((*batch, n, size), X.dtype), len(X) * -(-n // columns)
        sizes: tuple[int, ...] = blocks, rounds, size, m, n, item, across, columns
        launch_teams("sparse_product.along_memory", teams, X, product, *given, *sizes)
        product = product.mT
    else:
        sizes = blocks * rounds, size, m, n, item, down, across
        product = launch("sparse_product", (*batch, size, n), X, *given, *sizes)[0]
    return product if mix is None else mix @ product

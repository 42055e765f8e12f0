"""The sparse product on NumPy."""

import numpy as np

from gpucur.backends import NUMPY, Array
from gpucur.fused.sparse_product import SparseSketch
from gpucur.fused.thin_product import thin_product


def sparse_product(X: Array, transposed: bool, S: SparseSketch) -> Array:
    from scipy.sparse import csc_array, csr_array

    if X.ndim > 2:
        return NotImplemented
    X, (sources, weights, mix) = X.T if transposed else X, S
    m, n = X.shape
    size = sources.shape[-1]
    targets = np.broadcast_to(np.arange(size), sources.shape)
    inside = sources < m
    entries = weights[inside].astype(X.dtype), (targets[inside], sources[inside])
    workers = NUMPY.parallel if X.size >= 2**22 else NUMPY.serial
    if X.flags.c_contiguous:
        csr = csr_array(entries, shape=(size, m))
        product = workers.map_blocks(
            lambda start, length: (csr[start : start + length] @ X).T, size, 32
        ).T
        return product if mix is None else thin_product(product, mix, False)
    csc = csc_array(entries, shape=(size, m))

    def block(start: int, length: int) -> Array:
        # SciPy would copy all of an X that is not C-contiguous.
        product = csc @ np.ascontiguousarray(X[:, start : start + length])
        return product if mix is None else mix @ product

    return workers.map_blocks(block, n, workers.block_length((n, m), least=32))

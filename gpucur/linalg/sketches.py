"""Random projections of a matrix's rows."""

import math

from gpucur.backends import Array, Random
from gpucur.matrices import Matrix, SparseSketch

#: Up to this many rows, a dense product costs no more than a sparse one.
_DENSE_ROWS = 64


def gaussian_sketch(A: Matrix, size: int, random: Random) -> Array:
    """`G @ A` for a Gaussian `G` with `E[G^T G] = I`."""
    G = random.normal((size, A.shape[-2]), A.backend.real_dtype(A.dtype)) / math.sqrt(size)
    return A.premultiply(A.backend.cast(G, A.dtype))


def sparse_sign_sketch(A: Matrix, size: int, random: Random) -> Array:
    """`S @ A` for an `S` with `E[S^T S] = I` and 8 random signs in each column."""
    S = _sparse(A, size, 8, random)
    return A.sketch(S._replace(weights=A.backend.xp.sign(S.weights) / math.sqrt(8)))


def row_space_sketch(A: Matrix, size: int, random: Random) -> Array:
    """The cheapest `size` random combinations of rows that capture A's leading row space.

    Three entries per column keep up to `0.9 * size` dominant rows independent; two keep only
    `0.5 * size`. Gaussian values, unlike signs, cannot cancel where two rows collide.
    """
    if size <= _DENSE_ROWS or A.shape[-2] < 4 * size:
        return gaussian_sketch(A, size, random)
    S = _sparse(A, size, 3, random)
    return A.sketch(S._replace(weights=S.weights / math.sqrt(3)))


def tight_sketch(A: Matrix, size: int, random: Random) -> Array:
    """Like `row_space_sketch`, for callers that need all `size` rows to count."""
    if size <= _DENSE_ROWS or A.shape[-2] < 6 * size:
        return gaussian_sketch(A, size, random)
    wide = row_space_sketch(A, 3 * size // 2, random)
    G = random.normal((size, wide.shape[-2]), A.backend.real_dtype(A.dtype)) / math.sqrt(size)
    return A.backend.cast(G, A.dtype) @ wide


def _sparse(A: Matrix, size: int, per_column: int, random: Random) -> SparseSketch:
    backend, m = A.backend, A.shape[-2]
    xp = backend.xp
    shape = (-(-m // size), per_column, size)
    shuffled = xp.argsort(random.uniform(shape, xp.float32), axis=-1, stable=False)
    sources = shuffled + size * backend.arange(shape[0])[:, None, None]
    weights = random.normal(shape, backend.real_dtype(A.dtype))
    return SparseSketch(sources, xp.where(sources < m, weights, 0.0))

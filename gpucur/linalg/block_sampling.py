"""Products and least squares from a sample of blocks (Oswal, Jain, Xu and Eriksson, 2018)."""

from typing import Any

from gpucur import arguments
from gpucur.backends import Array, backend_of, entry_point
from gpucur.fused import as_divisor, conj, squared_norms, times
from gpucur.inputs import as_matrix, require_same_library
from gpucur.inputs.labels import match_labels
from gpucur.linalg.blocks import Blocks
from gpucur.linalg.orthogonal import row_basis
from gpucur.linalg.span import Picks
from gpucur.matrices import DenseMatrix, Matrix, nan_unless, require_finite, require_memory
from gpucur.typing import ArrayLike, MatrixLike, Rng


@entry_point
def block_product(
    A: MatrixLike,
    B: MatrixLike,
    *,
    n_blocks: int,
    block_size: int | None = None,
    blocks: ArrayLike | None = None,
    rng: Rng = None,
) -> Array:
    """An unbiased estimate of `A @ B`, from a few blocks of A's columns and of B's rows.

    Blocks are drawn with replacement, by their squared norms in `A`. With probability `1 - delta`
    the Frobenius error is at most `|A|_F |B|_F / (delta sqrt(n_blocks alpha))`, where `alpha` is
    the least stable rank of a block of `A` (Oswal, Jain, Xu and Eriksson, 2018, Lemma 1). It takes
    one pass over `A` and a product of the samples.

    Parameters
    ----------
    A, B : matrices, shapes (..., m, n) and (..., n, p)
    n_blocks : int
    block_size, blocks
        As for `gpucur.block_cur`.
    rng : None, int, numpy.random.Generator or JAX key

    Examples
    --------
    >>> import gpucur, numpy as np
    >>> gpucur.linalg.block_product(np.ones((1, 8)), np.ones((8, 1)), n_blocks=2, block_size=2)
    array([[8.]])
    """
    left = as_matrix(A)
    right = _partner(B, left)
    require_memory(left, left.shape[-2] * right.shape[-1], "The product")
    valid = require_finite(left.T.norm())
    scores = (left.T.row_norms() / as_divisor(left.norm())[..., None]) ** 2
    picks = _sample(left, scores, n_blocks, block_size, blocks, rng)
    C, R = _scaled_rows(left.T, picks), _scaled_rows(right, picks)
    valid = valid & require_finite(DenseMatrix(R).norm(), "B")
    return nan_unless(valid, times(C.mT, R))


@entry_point
def block_lstsq(
    A: MatrixLike,
    B: MatrixLike,
    *,
    n_blocks: int,
    block_size: int | None = None,
    blocks: ArrayLike | None = None,
    rng: Rng = None,
) -> Array:
    """`X` that nearly minimises `|A @ X - B|_F`, reading only a few blocks of B's rows.

    Blocks are drawn with replacement, by their leverage in the tall `A`. With enough of them, the
    residual is within `1 + epsilon` of the least (Oswal, Jain, Xu and Eriksson, 2018, Lemma 3,
    transposed). The cost is O(m n^2) for the scores, and a solve with the samples.

    Parameters
    ----------
    A, B : matrices, shapes (..., m, n) and (..., m, p)
    n_blocks : int
    block_size, blocks
        As for `gpucur.block_cur`, but of rows.
    rng : None, int, numpy.random.Generator or JAX key

    Examples
    --------
    >>> import gpucur, numpy as np
    >>> A = np.random.default_rng(0).normal(size=(100, 2))
    >>> gpucur.linalg.block_lstsq(A, A @ [[3.0], [4.0]], n_blocks=2, block_size=5).round(6)
    array([[3.],
           [4.]])
    """
    wide = as_matrix(A).T
    right, backend = _partner(B, wide), wide.backend
    require_memory(wide, 3 * wide.shape[-2] * wide.shape[-1], "A basis of A")
    valid = require_finite(wide.norm())
    scores = backend.run(_leverage, backend.constant(wide))
    picks = _sample(wide, scores, n_blocks, block_size, blocks, rng)
    C, R = _scaled_rows(wide.T, picks), _scaled_rows(right, picks)
    valid = valid & require_finite(DenseMatrix(R).norm(), "B")
    return nan_unless(valid, backend.run(_least_squares, C, R))


def _partner(B: Any, A: Matrix) -> Matrix:
    matrix = as_matrix(match_labels(B, -2, A.frame.columns.labels, "B"), "B", missing=True)
    require_same_library(matrix.backend, A.backend, "B")
    if matrix.shape[:-1] != (*A.shape[:-2], A.shape[-1]):
        raise ValueError(
            f"B has shape {matrix.shape}. Pass {A.shape[-1]} rows, with batch axes {A.shape[:-2]}."
        )
    return matrix


def _sample(A: Matrix, scores: Array, count: Any, size: Any, blocks: Any, rng: Any) -> Picks:
    partition, random = Blocks.of(A, size, blocks), A.backend.random(rng)
    count = arguments.integer("n_blocks", count)
    return partition.columns(
        A.backend.run(Blocks.drawn, partition, scores, random, count=count, replace=True)
    )


def _scaled_rows(A: Matrix, picks: Picks) -> Array:
    scales: Array = picks.scales
    return A.rows(picks.indices) * scales[..., None]


def _leverage(A: Matrix) -> Array:
    basis = row_basis(A.backend, A.to_dense())
    return squared_norms(basis.Q * basis.in_span[..., None], -2)


def _least_squares(C: Array, R: Array) -> Array:
    backend = backend_of(C)
    basis = row_basis(backend, C.mT)
    return times(basis.inverse.mT, times(conj(basis.Q), R))

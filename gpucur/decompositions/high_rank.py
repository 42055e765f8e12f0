"""The default choice of many columns of a dense matrix, made on its Gram matrix.

The trace error of Nystrom's approximation of `A^H A` is the squared error of A on the same columns.
So greedy pivots of that matrix serve, unless the error is so small that squaring has lost it.
"""

from gpucur.backends import Array, Random
from gpucur.fused import adjoint, real_part
from gpucur.matrices import DenseMatrix, Matrix, fits
from gpucur.selection.cholesky import GreedyCholesky
from gpucur.selection.landmarks.partial_cholesky import by_pivoting

#: The least rank, and the least share of the columns, for which the Gram matrix is cheaper.
_RANK, _SHARE = 256, 1 / 4
#: The least trace error, in eps of the trace, that is clear of the pivots' rounding errors.
_CLEAR = 1e4


def gram_is_cheaper(A: Matrix, count: int) -> bool:
    return count >= max(_RANK, _SHARE * A.shape[-1]) and isinstance(A, DenseMatrix)


def columns_from_gram(A: Matrix, count: int, random: Random) -> Array | None:
    """None where that is slower or too coarse, or where its outcome could not be seen."""
    backend, n = A.backend, A.shape[-1]
    if not gram_is_cheaper(A, count) or backend.is_traced(A):
        return None
    xp, A = backend.xp, backend.constant(A)
    if not fits(A, n * (n + count)) or not xp.all((A.norm() > 1e-10) & (A.norm() < 1e10)):
        return None
    indices, left = backend.run(_pivots, A.to_dense(), random, count=count)
    return indices if xp.all(left > _CLEAR * backend.eps(A.dtype)) else None


def _pivots(X: Array, random: Random, *, count: int) -> tuple[Array, Array]:
    G = DenseMatrix(adjoint(X) @ X)
    diagonal = real_part(G.diagonal())
    indices, factor = by_pivoting(G, diagonal, random, rule=GreedyCholesky(), count=count)
    return indices, factor.error / G.backend.xp.sum(diagonal, axis=-1)

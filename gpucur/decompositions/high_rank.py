"""The default choice of many columns of a dense matrix, made on its Gram matrix.

The trace error of Nystrom's approximation of `A^H A` is the squared error of A on the same columns.
So greedy pivots of that matrix serve, unless the error is so small that squaring has lost it.
"""

from gpucur.backends import Array, Random
from gpucur.fused import adjoint, real_part
from gpucur.matrices import DenseMatrix, Matrix, fits
from gpucur.matrices.optional import is_one_array
from gpucur.selection.cholesky import GreedyCholesky
from gpucur.selection.landmarks.partial_cholesky import by_pivoting

#: The least rank, and the least share of the columns, for which the Gram matrix is cheaper.
_RANK, _SHARE = 256, 1 / 4
#: The least trace error, in eps of the trace, that is clear of the pivots' rounding errors.
_CLEAR = 1e4


def columns_from_gram(*sides: tuple[Matrix, int], random: Random) -> list[Array] | None:
    """For each matrix and count. None where that is slower or too coarse, or could not be seen."""
    if not all(_is_worth_trying(*side) for side in sides):
        return None
    found = []
    for A, count in sides:
        backend = A.backend
        indices, left = backend.run(_pivots, backend.constant(A).to_dense(), random, count=count)
        if not backend.xp.all(left > _CLEAR * backend.eps(A.dtype)):
            return None
        found.append(indices)
    return found


def _is_worth_trying(A: Matrix, count: int) -> bool:
    backend, n = A.backend, A.shape[-1]
    if count < max(_RANK, _SHARE * n) or not is_one_array(A) or backend.is_traced(A):
        return False
    return fits(A, n * (n + count)) and bool(backend.xp.all((A.norm() > 1e-10) & (A.norm() < 1e10)))


def _pivots(X: Array, random: Random, *, count: int) -> tuple[Array, Array]:
    G = DenseMatrix(adjoint(X) @ X)
    diagonal = real_part(G.diagonal())
    indices, factor = by_pivoting(G, diagonal, random, rule=GreedyCholesky(), count=count)
    return indices, factor.error / G.backend.xp.sum(diagonal, axis=-1)

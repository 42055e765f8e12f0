"""The quick path for a small matrix, on which the calls of the general one would set the time."""

from gpucur.backends import Array
from gpucur.fused.pivoted import direct_interpolation, falls_fast
from gpucur.linalg.balance import DIM, looks_lopsided
from gpucur.linalg.sweep.goal import Goal
from gpucur.linalg.sweep.pool import GREEDY, QUICK
from gpucur.linalg.sweep.rounds import is_small
from gpucur.matrices import DenseMatrix, Matrix
from gpucur.matrices.optional import is_one_array
from gpucur.results import Interpolative


def read_if_small(A: Matrix) -> Matrix:
    """As one array, so that a small kernel is evaluated once, and a small file is read once."""
    if is_one_array(A) or not is_small(A, GREEDY):
        return A
    return DenseMatrix(A.to_dense(), frame=A.frame)


def to_tolerance(A: Matrix, goal: Goal) -> Interpolative | None:
    """The sweep's result. None leaves A to the general path, which also reports bad values."""
    if len(A.shape) > 2 or not is_small(A, GREEDY):
        return None
    found = direct_interpolation(A.to_dense(), goal.limit, goal.spare, goal.tol)
    if found is None or (found[2] > goal.tol and len(found[0]) != goal.ceiling):
        return None
    result = _result(A, found[0], found[1], "sweep")
    return result._judged(result.rank, found[2] <= goal.tol)


def of_rank(A: Matrix, rank: int, method: str) -> Interpolative | None:
    """For "sweep"; or in the place of "greedy", if the singular values fall fast.

    Then its forward steps take most of the time, and choose little better than pivoting does.
    """
    greedy = method == "greedy"
    if len(A.shape) > 2 or not is_small(A, GREEDY if greedy else QUICK):
        return None
    X = A.to_dense()
    if greedy and not falls_fast(X, rank):
        return None
    found = direct_interpolation(X, rank, 4 + rank // 8 if greedy else 0, 0.0)
    if found is None or (found[2] < DIM * A.backend.eps(A.dtype) and looks_lopsided(A, rank)):
        return None
    return _result(A, found[0], found[1], method)


def _result(A: Matrix, indices: Array, coefficients: Array, method: str) -> Interpolative:
    skeleton = A.T.rows(indices).mT
    return Interpolative(indices, skeleton, coefficients, "columns", method, _frame=A.frame)

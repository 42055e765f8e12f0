"""A result's picks, from most to least useful."""

from typing import Any, NamedTuple

from gpucur import arguments
from gpucur.analysis.measures import compared
from gpucur.backends import Array, entry_point
from gpucur.decompositions.nystrom import factors
from gpucur.fused import as_divisor, conj
from gpucur.kernel_matrices.landmarks import landmarks_at
from gpucur.linalg import definiteness
from gpucur.linalg.functions import AXES
from gpucur.linalg.orthogonal import lq
from gpucur.linalg.projection import frobenius_error
from gpucur.linalg.sweep.rounds import unit_of
from gpucur.matrices import Matrix, checked_entries, exactly, nan_unless, require_memory
from gpucur.results import Approximation, Nystrom
from gpucur.selection.exchange import Pool, ranked
from gpucur.selection.landmarks.following import landmark_pool
from gpucur.typing import AxisName, MatrixLike


class Ranking(NamedTuple):
    """The picks of a result, with the most useful first."""

    indices: Array
    #: Their labels; None if the matrix had none.
    labels: Any
    #: Entry j is the relative error with the first j picks, from none to all.
    errors: Array


@entry_point
def ranking(A: MatrixLike, result: Approximation, axis: AxisName = "columns") -> Ranking:
    """Order a result's picks, so that the first few are about as good as a choice of so few.

    The pick that is missed least goes last, and so on among the rest. The errors are those of
    projecting A onto the picks, in the Frobenius norm; for a Nystrom result, those of the trace.
    For k picks, it takes two passes over A and O(k^3 + (m + n) k^2) more time.

    Parameters
    ----------
    A : matrix
    result : result of a decomposition of A
    axis : {"columns", "rows"}

    Examples
    --------
    >>> import gpucur.analysis, numpy as np
    >>> A = np.diag([3.0, 0.0, 4.0])
    >>> r = gpucur.analysis.ranking(A, gpucur.interpolative(A, indices=[0, 2]))
    >>> r.indices, r.errors.round(3)
    (array([2, 0]), array([1. , 0.6, 0. ]))
    """
    if isinstance(A, Approximation):
        raise TypeError("The first argument is a result. Pass the matrix, and then the result.")
    matrix = exactly(compared(result, A))
    axis = arguments.choice("axis", axis, AXES)
    if (indices := result._chosen().get(axis)) is None:
        raise ValueError(f"{result!r} chose no {axis}. Pass the other axis, or another result.")
    backend = matrix.backend
    count = indices.shape[-1]
    require_memory(matrix, 3 * count * (sum(matrix.shape[-2:]) + 4 * count), "The ranking")
    fixed = backend.constant(matrix)
    if isinstance(result, Nystrom):
        diagonal, valid = definiteness.checked_diagonal(fixed)
        order, errors = backend.run(_of_landmarks, fixed, diagonal, indices)
    else:
        fixed = fixed if axis == "columns" else fixed.T
        valid = checked_entries(fixed.T)
        order, errors = backend.run(_of_columns, fixed, indices)
    indices = backend.take(indices, order)
    labels = None if backend.is_traced(indices) else result._frame.chosen(axis, indices)
    return Ranking(indices, labels, nan_unless(valid, errors))


def _of_columns(A: Matrix, indices: Array) -> tuple[Array, Array]:
    backend = A.backend
    L, Q = lq(backend, A.T.rows(indices))
    coordinates = A.premultiply(conj(Q))
    left = (frobenius_error(A, Q.mT, coordinates) / as_divisor(A.norm())) ** 2
    target = lq(backend, coordinates / unit_of(A))[0]
    return ranked(Pool.of(L, target, left, 4 * backend.eps(A.dtype)))


def _of_landmarks(K: Matrix, diagonal: Array, indices: Array) -> tuple[Array, Array]:
    landmarks = landmarks_at(K, indices)
    pool = landmark_pool(K, diagonal, landmarks, factors.standard(K, diagonal, landmarks))
    order, errors = ranked(pool)
    return order, errors**2

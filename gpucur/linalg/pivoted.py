"""The QR factorisation with column pivoting."""

from typing import NamedTuple

from gpucur.backends import Array, Random, backend_of, entry_point
from gpucur.fused import conj, householder_lq
from gpucur.inputs import as_matrix
from gpucur.linalg.functions import checked_rank
from gpucur.linalg.orthogonal import with_lq_derivative
from gpucur.linalg.sweep import rounds
from gpucur.linalg.sweep.bounds import confirmed_sweep
from gpucur.linalg.sweep.errors import Reach, most, picks_for
from gpucur.linalg.sweep.goal import Goal
from gpucur.linalg.sweep.pool import FAITHFUL
from gpucur.linalg.sweep.spans import indices_of
from gpucur.matrices import Matrix, checked_entries, nan_unless
from gpucur.typing import MatrixLike, Rng


class PivotedQR(NamedTuple):
    """`A[..., order] = Q @ R`, with orthonormal columns in `Q` and `R` upper triangular."""

    Q: Array
    R: Array
    order: Array


@entry_point
def pivoted_qr(
    A: MatrixLike, rank: int | None = None, tol: float | None = None, rng: Rng = None
) -> PivotedQR:
    """The reduced QR factorisation, with the columns in an order that reveals the rank.

    It pivots a block at a time among random pools (Dong, Chen, Martinsson and Pearce, 2023), so
    the order need not be LAPACK's, and the diagonal of R falls only roughly. The cost is O(m n k)
    for k columns of Q. Gradients are those at a fixed order.

    Parameters
    ----------
    A : matrix, shape (..., m, n)
    rank : int, optional
        Stop at this k; by default at min(m, n).
    tol : float, optional
        Stop once `|A[..., order] - Q @ R|_F <= tol |A|_F` in every batch item, or at `rank` if that
        comes first. Under `jit`, k is always `rank`.
    rng : None, int, numpy.random.Generator or JAX key

    Returns
    -------
    Q, R, order : arrays, shapes (..., m, k), (..., k, n) and (..., n)

    Examples
    --------
    >>> import gpucur
    >>> Q, R, order = gpucur.linalg.pivoted_qr([[1.0, 3.0], [0.0, 4.0]])
    >>> order, abs(R)
    (array([1, 0]), array([[5. , 0.6],
           [0. , 0.8]]))
    """
    matrix = as_matrix(A)
    backend = matrix.backend
    random = matrix.backend.random(rng)
    goal = None if tol is None else Goal.of(matrix, tol, rank)
    if goal is None:
        size = min(matrix.shape[-2:]) if rank is None else checked_rank(matrix, rank)
    else:
        size = goal.limit
    rounds.require_room(matrix, size if goal is None or goal.traced else 1)
    valid = checked_entries(matrix.T)
    fixed = backend.constant(matrix)
    if goal is None or goal.traced:
        state = backend.run(rounds.swept, fixed, random, count=size, rule=FAITHFUL)
    else:
        state, size = _to_tolerance(fixed, goal, random)
    Q, R, order = backend.run(_factors, matrix, state, size=size)
    return PivotedQR(Q, nan_unless(valid, R), order)


def with_the_rest(indices: Array, n: int) -> Array:
    """`indices`, and then the other numbers below n, in ascending order."""
    backend = backend_of(indices)
    rest = n - indices.shape[-1]
    if not rest:
        return indices
    taken = backend.put(backend.zeros((*indices.shape[:-1], n), backend.xp.float32), indices, 1.0)
    others = backend.xp.argsort(taken, axis=-1, stable=True)[..., :rest]
    return backend.xp.concat([indices, backend.cast(others, indices.dtype)], axis=-1)


def _to_tolerance(A: Matrix, goal: Goal, random: Random) -> tuple[rounds.State, int]:
    state = rounds.begin(A, goal.limit, FAITHFUL)
    reach = Reach(goal.aim, 0.8, 100, 8)
    state, errors = confirmed_sweep(A, state, random, reach, goal.limit, FAITHFUL)
    size = min(most(picks_for(errors, goal.tol)), max(int(state.done), 1))
    goal.warn_if_unmet(errors[..., size - 1], size, A.dtype)
    return state, size


def _factors(A: Matrix, state: rounds.State, *, size: int) -> PivotedQR:
    backend = A.backend
    fixed = A.backend.constant(A)
    xp = backend.xp
    indices, counted = indices_of(state, size)
    order = with_the_rest(indices, A.shape[-1])

    def completed() -> tuple[Array, Array]:
        """Beyond the numerical rank the sweep has no pivots, but reflections still give a basis."""
        Q = householder_lq(fixed.T.rows(indices))[1]
        return Q, fixed.premultiply(conj(Q))

    def moved(A: Matrix, Q: Array, R: Array, order: Array) -> tuple[Array, Array]:
        factors = backend.constant((R[..., :size].mT, Q))
        Q = with_lq_derivative(A.T.rows(order[..., :size]), *factors)[1]
        return Q, xp.triu(backend.take_columns(A.premultiply(conj(Q)), order).mT)

    own = state.Q[..., :size, :], state.R[..., :size, :]
    Q, R = backend.cond(backend.any(~counted), completed, lambda: own)
    R = xp.triu(backend.take_columns(R, order).mT)
    Q, R = backend.with_derivative((Q, R), moved, A, Q, R, order)
    return PivotedQR(Q.mT, R, order)

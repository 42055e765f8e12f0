"""The public functions of `gpucur.linalg`: check the input, then call the kernels."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from gpucur import arguments
from gpucur.backends import Array, Random, entry_point, is_array
from gpucur.fused.factorisations import direct
from gpucur.inputs import as_matrix
from gpucur.linalg.balance import balanced_view
from gpucur.linalg.orthogonal import lq
from gpucur.linalg.randomized import column_leverage, leading_svd, ridge_leverage, sketch_size
from gpucur.linalg.singular import SVD, svd_workspace, thin_svd
from gpucur.linalg.sketches import gaussian_sketch, sparse_sign_sketch, trigonometric_sketch
from gpucur.matrices import (
    Matrix,
    checked_entries,
    nan_unless,
    require_finite,
    require_memory,
    trimmed,
    whole,
)
from gpucur.typing import AxisName, MatrixLike, Rng

AXES = ("columns", "rows")

_SKETCHES: dict[str, Callable[[Matrix, int, Random], Array]] = {
    "gaussian": gaussian_sketch,
    "sparse_sign": sparse_sign_sketch,
    "trigonometric": trigonometric_sketch,
}


class QR(NamedTuple):
    """`Q @ R`, with orthonormal columns in `Q` and `R` upper triangular."""

    Q: Array
    R: Array


def qr(A: MatrixLike) -> QR:
    """The reduced QR factorisation, of a matrix or a batch.

    It uses CholeskyQR2 (Fukaya, Nakatsukasa, Yanagisawa and Yamamoto, 2014), checks the outcome,
    and falls back to Householder reflections, so `Q` is orthonormal to rounding at any condition
    number. The cost is O(m n^2), in four matrix products.

    Parameters
    ----------
    A : array, shape (..., m, n)

    Returns
    -------
    Q, R : arrays, shapes (..., m, p) and (..., p, n), with p = min(m, n)

    Examples
    --------
    >>> import gpucur
    >>> Q, R = gpucur.linalg.qr([[3.0], [4.0]])
    >>> abs(R)
    array([[5.]])
    """
    if factors := _direct("qr", A):
        return QR(*factors)
    return _checked_qr(A)


def svd(A: MatrixLike) -> SVD:
    """The reduced SVD, of a matrix or a batch.

    A tall or wide matrix goes through `qr` and the SVD of the small factor. The cost is
    O(m n min(m, n)).

    Parameters
    ----------
    A : array, shape (..., m, n)

    Returns
    -------
    U, S, Vh : arrays, shapes (..., m, p), (..., p) and (..., p, n), with p = min(m, n)

    Examples
    --------
    >>> import gpucur
    >>> gpucur.linalg.svd([[3.0, 0.0], [0.0, 4.0]]).S
    array([4., 3.])
    """
    if factors := _direct("svd", A):
        return SVD(*factors)
    return _checked_svd(A)


@entry_point
def sketch(
    A: MatrixLike,
    size: int,
    *,
    kind: Literal["gaussian", "sparse_sign", "trigonometric"] = "gaussian",
    axis: AxisName = "rows",
    rng: Rng = None,
) -> Array:
    """A random projection that keeps squared lengths on average.

    Parameters
    ----------
    A : array, shape (..., m, n)
        All items of a batch get the same projection.
    size : int
        The number of rows, or columns, of the result.
    kind : {"gaussian", "sparse_sign", "trigonometric"}
        A Gaussian sketch costs O(m n size). A sparse-sign sketch has 8 signs for each row of
        `A` and costs O(m n). A trigonometric sketch samples a Hartley transform, for
        O(m n log m) (Martinsson and Tropp, 2020, section 9).
    axis : {"rows", "columns"}
        What is combined: "rows" gives `S @ A`, and "columns" gives `A @ S.T`.
    rng : None, int, numpy.random.Generator or JAX key

    Returns
    -------
    array, shape (..., size, n) or (..., m, size)

    Examples
    --------
    >>> import gpucur, numpy as np
    >>> gpucur.linalg.sketch(np.ones((1000, 3)), 10, rng=0).shape
    (10, 3)
    """
    matrix = as_matrix(A)
    size = arguments.integer("size", size)
    kind = arguments.choice("kind", kind, _SKETCHES)
    by_rows = arguments.choice("axis", axis, AXES) == "rows"
    require_memory(matrix, size * sum(matrix.shape[-2:]), f"A sketch of size {size}")
    backend = matrix.backend
    result = backend.run(
        _sketch, matrix if by_rows else matrix.T, backend.random(rng), size=size, kind=kind
    )
    # Every entry of A reaches the sketch, so checking the sketch saves a pass.
    require_finite(as_matrix(result).norm())
    return result if by_rows else result.mT


@entry_point
def randomized_svd(
    A: MatrixLike,
    rank: int,
    *,
    oversample: int | None = None,
    power_steps: int = 2,
    rng: Rng = None,
) -> SVD:
    """The leading singular triplets, by randomized subspace iteration.

    The method is that of Halko, Martinsson and Tropp (2011). It costs O(m n rank), in
    `2 + 2 * power_steps` products with `A`.

    Parameters
    ----------
    A : array, shape (..., m, n)
    rank : int
    oversample : int, optional
        Extra dimensions to work in; by default `10 + rank // 4`.
    power_steps : int
        More steps give more accuracy where the singular values fall slowly.
    rng : None, int, numpy.random.Generator or JAX key

    Returns
    -------
    U, S, Vh : arrays, shapes (..., m, rank), (..., rank) and (..., rank, n)

    Examples
    --------
    >>> import gpucur, numpy as np
    >>> gpucur.linalg.randomized_svd(np.diag([1.0, 5.0, 3.0]), 2, rng=0).S
    array([5., 3.])
    """
    matrix = as_matrix(A)
    rank = checked_rank(matrix, rank)
    if oversample is not None:
        oversample = arguments.integer("oversample", oversample, low=0)
    power_steps = arguments.integer("power_steps", power_steps, low=0)
    random = matrix.backend.random(rng)
    require_svd_room(matrix, sketch_size(rank, oversample))
    valid = checked_entries(matrix)
    U, S, Vh = matrix.backend.run(
        leading_svd, matrix, random, rank=rank, oversample=oversample, power_steps=power_steps
    )
    return SVD(U, nan_unless(valid, S), Vh)


@entry_point
def leverage_scores(
    A: MatrixLike,
    rank: int,
    *,
    axis: AxisName = "columns",
    method: Literal["randomized", "exact", "ridge"] = "randomized",
    rng: Rng = None,
) -> Array:
    """How much each column, or row, weighs in the best approximation of a given rank.

    The score of column j is the squared norm of column j of the leading `rank` right singular
    vectors (Mahoney and Drineas, 2009). Scores lie in [0, 1] and add up to `rank`, or to the
    numerical rank of `A` if that is lower.

    Parameters
    ----------
    A : array, shape (..., m, n)
    rank : int
    axis : {"columns", "rows"}
    method : {"randomized", "exact", "ridge"}
        "randomized" costs O(m n rank), with two power steps. "exact" takes the whole SVD, for
        O(m n min(m, n)). "ridge" estimates `a_j^H inv(A A^H + ridge I) a_j`, where
        `ridge = |A - A_rank|_F^2 / rank` (Cohen, Musco and Musco, 2017), in O(m n rank). Those
        scores need no gap in the spectrum, and add up to at most about `2 * rank`.
    rng : None, int, numpy.random.Generator or JAX key

    Returns
    -------
    real array, shape (..., n) or (..., m)

    Examples
    --------
    >>> import gpucur, numpy as np
    >>> gpucur.leverage_scores(np.diag([1.0, 5.0, 3.0]), 2, rng=0).round(6)
    array([0., 1., 1.])
    """
    matrix = as_matrix(A)
    rank = checked_rank(matrix, rank)
    by_columns = arguments.choice("axis", axis, AXES) == "columns"
    method = arguments.choice("method", method, ("randomized", "exact", "ridge"))
    random = matrix.backend.random(rng)
    matrix = trimmed(matrix, (rank, rank))
    sizes = {"randomized": sketch_size(rank), "ridge": sketch_size(3 * rank), "exact": rank}
    require_svd_room(matrix, sizes[method])
    axis_of = matrix.frame.columns if by_columns else matrix.frame.rows
    if method == "exact":
        matrix = as_matrix(whole(matrix, "method='exact'", "Pass method='randomized'"))
    valid = checked_entries(matrix)
    scores = matrix.backend.run(
        _leverage,
        balanced_view(matrix, rank),
        random,
        rank=rank,
        method=method,
        by_columns=by_columns,
    )
    return axis_of.scatter(nan_unless(valid, scores), -1)


def require_svd_room(A: Matrix, size: int) -> None:
    size = min(size, *A.shape[-2:])
    require_memory(A, svd_workspace(A.shape[-2], A.shape[-1], size), f"An SVD with {size} triplets")


def checked_rank(A: Matrix, rank: Any) -> int:
    return arguments.integer("rank", rank, high=min(A.shape[-2:]), limit="min(m, n)")


def _whole(A: Any) -> Matrix:
    return as_matrix(whole(as_matrix(A), "A full factorisation", "Use randomized_svd"))


def _direct(name: str, A: Any) -> tuple[Array, ...] | None:
    return direct(A, name) if is_array(A) else None


@entry_point
def _checked_qr(A: Any) -> QR:
    matrix = _whole(A)
    Q, R = matrix.backend.run(_qr, matrix)
    # R has the norm of A, and is much smaller.
    require_finite(as_matrix(R).norm())
    return QR(Q, R)


@entry_point
def _checked_svd(A: Any) -> SVD:
    matrix = _whole(A)
    require_finite(matrix.norm())
    return matrix.backend.run(_svd, matrix)


def _qr(A: Matrix) -> QR:
    L, Q = lq(A.backend, A.to_dense().mT)
    return QR(Q.mT, A.backend.xp.triu(L.mT))


def _svd(A: Matrix) -> SVD:
    return thin_svd(A.backend, A.to_dense())


def _sketch(A: Matrix, random: Random, *, size: int, kind: str) -> Array:
    return _SKETCHES[kind](A, size, random)


def _leverage(A: Matrix, random: Random, *, rank: int, method: str, by_columns: bool) -> Array:
    if method == "exact":
        triplets = _svd(A).leading(rank)
    else:
        # Past 3 * rank, squared singular values are below half the ridge.
        size = min(3 * rank, *A.shape[-2:]) if method == "ridge" else rank
        triplets = leading_svd(A, random, rank=size)
    if not by_columns:
        A, triplets = A.T, triplets.transposed()
    if method == "ridge":
        return ridge_leverage(A, triplets, rank)
    return column_leverage(A.backend, triplets)

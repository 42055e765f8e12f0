"""What a matrix's leading singular triplets say about approximating it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucur import arguments
from gpucur.analysis.leading import Leading
from gpucur.backends import Array, backend_of, entry_point
from gpucur.fused import adjoint, as_divisor, squared_norms
from gpucur.inputs import as_matrix
from gpucur.linalg.blocks import Blocks
from gpucur.linalg.functions import AXES, checked_rank
from gpucur.linalg.orthogonal import above_rounding
from gpucur.matrices import Matrix
from gpucur.typing import ArrayLike, AxisName, MatrixLike


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """The leading singular values. Print it for a table.

    Attributes
    ----------
    values : array, shape (..., size)
    errors : array, shape (..., size)
        `errors[k - 1]` is the least Frobenius error at rank k, over the norm of the matrix.
    stable_rank : array, shape (...)
    """

    values: Array
    errors: Array
    stable_rank: Array

    def rank_for(self, tol: float) -> int | None:
        """The least rank whose best relative error is within `tol`; None if it is past the end."""
        enough = (_rows(self.errors) <= arguments.real("tol", tol, low=0)).all(axis=0)
        return int(enough.argmax()) + 1 if enough.any() else None

    def p_for(self, rank: int, gap: float = 0.5) -> int:
        """The least p up to `2 * rank` with `sigma[p + 1] <= gap * sigma[rank]`, for `UCS(p=p)`.

        If there is none, it is `rank`: where the values fall slowly, a larger p does not help.
        """
        values = _rows(self.values)
        rank = arguments.integer("rank", rank, high=values.shape[-1], limit="the spectrum's size")
        limit = arguments.real("gap", gap, low=0, high=1) * values[:, rank - 1 : rank]
        fallen = (values[:, rank : 2 * rank + 1] <= limit).all(axis=0)
        return rank + (int(fallen.argmax()) if fallen.any() else 0)

    def __repr__(self) -> str:
        values, errors = _rows(self.values), _rows(self.errors).max(axis=0)
        size = values.shape[-1]
        lines = [
            f"Spectrum(size={size}, stable_rank={_rows(self.stable_rank[..., None]).max():.4g})",
            f"{'rank':>6} {'sigma':>10} {'best error':>11} {'p':>6}",
        ]
        for k in sorted(
            {size, *(k for e in range(7) for d in (1, 2, 5) if (k := d * 10**e) < size)}
        ):
            lines.append(
                f"{k:6} {values[:, k - 1].max():10.3g} {errors[k - 1]:11.3g} {self.p_for(k):6}"
            )
        return "\n".join(lines)


@entry_point
def spectrum(A: MatrixLike, size: int | None = None) -> Spectrum:
    """The leading singular values, and the best error at each rank: a guide to `rank` and `p`.

    It takes O(m n size) for each step of a subspace iteration, which runs until they settle.

    Parameters
    ----------
    A : matrix, shape (..., m, n)
    size : int, optional
        How many; by default 50, or all if there are fewer.

    Examples
    --------
    >>> import gpucur.analysis, numpy as np
    >>> s = gpucur.analysis.spectrum(np.diag(0.8 ** np.arange(40)))
    >>> s.rank_for(0.1), s.p_for(11)
    (11, 14)
    """
    matrix = as_matrix(A)
    limit = min(matrix.shape[-2:])
    size = 50 if size is None else arguments.integer("size", size, high=limit, limit="min(m, n)")
    leading = Leading.of(matrix, size)
    norm = as_divisor(leading.A.norm())
    return Spectrum(leading.svd.S, leading.best_errors() / norm[..., None], _stable_rank(leading))


@entry_point
def stable_rank(A: MatrixLike) -> Array:
    """`|A|_F^2 / |A|_2^2`, which is at most the rank. It costs some tens of thin products.

    Examples
    --------
    >>> import gpucur.analysis
    >>> float(gpucur.analysis.stable_rank([[2.0, 0.0], [0.0, 1.0]]).round(6))
    1.25
    """
    return _stable_rank(Leading.of(as_matrix(A), 1))


@entry_point
def coherence(A: MatrixLike, rank: int, *, axis: AxisName = "columns") -> Array:
    """The largest leverage score over the average one: from 1 to `n / rank`.

    The larger it is, the more a few columns, or rows, matter, and the worse uniform sampling does
    (Anderson and others, 2015, equations 2 and 3). The cost is that of `spectrum(A, rank)`.

    Examples
    --------
    >>> import gpucur.analysis, numpy as np
    >>> float(gpucur.analysis.coherence(np.diag([4.0, 3.0, 2.0, 1.0]), 2).round(6))
    2.0
    """
    matrix = _orient(A, axis)
    backend = matrix.backend
    scores = squared_norms(_right_vectors(matrix, rank), -2)
    total = as_divisor(backend.xp.sum(scores, axis=-1))
    return backend.xp.max(scores, axis=-1) * matrix.shape[-1] / total


@entry_point
def block_leverage_scores(
    A: MatrixLike,
    rank: int,
    *,
    block_size: int | None = None,
    blocks: ArrayLike | None = None,
    axis: AxisName = "columns",
) -> Array:
    """The sum of the leverage scores in each block (Oswal, Jain, Xu and Eriksson, 2018).

    `block_size` and `blocks` are as for `gpucur.block_cur`. The cost is that of `spectrum`.

    Examples
    --------
    >>> import gpucur.analysis, numpy as np
    >>> gpucur.analysis.block_leverage_scores(np.diag([4.0, 3.0, 2.0, 1.0]), 3, block_size=2)
    array([2., 1.])
    """
    matrix = _orient(A, axis)
    partition = Blocks.of(matrix, block_size, blocks)
    return partition.sums(squared_norms(_right_vectors(matrix, rank), -2))


@entry_point
def block_stable_rank(
    A: MatrixLike,
    rank: int,
    *,
    block_size: int | None = None,
    blocks: ArrayLike | None = None,
    axis: AxisName = "columns",
) -> Array:
    """The least stable rank of a block of the leading singular vectors: from 1 to the block size.

    The number of blocks that sampling needs falls in proportion to it (Oswal, Jain, Xu and
    Eriksson, 2018). Blocks with no leverage are never drawn, and do not count.

    Examples
    --------
    >>> import gpucur.analysis, numpy as np
    >>> A = np.diag([4.0, 3.0, 2.0, 1.0])
    >>> float(gpucur.analysis.block_stable_rank(A, 2, block_size=2).round(6))
    2.0
    """
    matrix = _orient(A, axis)
    backend = matrix.backend
    xp = backend.xp
    parts = Blocks.of(matrix, block_size, blocks).split(_right_vectors(matrix, rank))
    values = backend.eigh(parts @ adjoint(parts))[0]
    top = values[..., 0]
    used = top > backend.eps(matrix.dtype)
    ranks = xp.where(used, xp.sum(values, axis=-1) / as_divisor(top), xp.inf)
    return xp.where(xp.any(used, axis=-1), xp.min(ranks, axis=-1), 1.0)


def _orient(A: Any, axis: str) -> Matrix:
    matrix = as_matrix(A)
    return matrix if arguments.choice("axis", axis, AXES) == "columns" else matrix.T


def _right_vectors(A: Matrix, rank: Any) -> Array:
    """The leading ones, as rows; zero where they would only span rounding error."""
    part, (_, S, Vh) = Leading.of(A, checked_rank(A, rank))
    live = A.backend.cast(above_rounding(A.backend, S), S.dtype)
    return part.frame.columns.scatter(Vh * live[..., None], -1)


def _stable_rank(leading: Leading) -> Array:
    return (leading.A.norm() / as_divisor(leading.value(1))) ** 2


def _rows(X: Array) -> Any:
    """On the host, with the batch as one axis."""
    return np.reshape(backend_of(X).to_host(X), (-1, X.shape[-1]))

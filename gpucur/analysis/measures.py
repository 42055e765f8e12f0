"""How good a result is."""

import math
from typing import Any, Literal, NamedTuple

from gpucur import arguments
from gpucur.analysis.leading import Leading
from gpucur.backends import Array, Random, entry_point
from gpucur.fused import as_divisor, scaled_norms, vector_norms
from gpucur.matrices import Matrix, nan_unless, require_finite, require_memory
from gpucur.results import Approximation
from gpucur.results.residual import residual_product
from gpucur.typing import MatrixLike, Rng


class Quality(NamedTuple):
    """A result F against the best approximation `A_k` of rank k, as ratios."""

    #: The k-th singular value of F over that of A: at most about 1.
    singular_value: Array
    #: `|A - F|_F / |A - A_k|_F`. It falls below 1 if F keeps enough more than k.
    frobenius: Array
    #: The same for `F.truncate(k)`: at least 1.
    truncated_frobenius: Array
    #: `|A - F|_2 / |A - A_k|_2`.
    spectral: Array
    #: The same for `F.truncate(k)`: at least 1.
    truncated_spectral: Array


@entry_point
def quality(result: Approximation, A: MatrixLike, rank: int | None = None) -> Quality:
    """The five measures of Anderson and others (2015, section 4.1). No m x n array is formed.

    Errors at rounding level count as equal. The cost is that of `spectrum(A, rank + 1)`, and of
    four calls of `result.error`.

    Parameters
    ----------
    result : result of a decomposition
    A : matrix
    rank : int, optional
        The rank k to compare with; by default the result's.

    Examples
    --------
    >>> import gpucur.analysis, numpy as np
    >>> A = np.diag([4.0, 3.0, 2.0, 1.0])
    >>> q = gpucur.analysis.quality(gpucur.cur(A, 3, rng=0), A, rank=2)
    >>> float(q.spectral.round(6)), float(q.truncated_spectral.round(6))
    (0.5, 1.0)
    """
    matrix = compared(result, A)
    rank = target_rank(result, rank)
    leading = Leading.of(matrix, rank + 1)
    truncated = result.truncate(rank)
    backend = matrix.backend
    floor = as_divisor(30 * backend.eps(matrix.dtype) * leading.A.norm())

    def ratio(found: Array, best: Array) -> Array:
        return backend.xp.maximum(found, floor) / backend.xp.maximum(best, floor)

    best = {"fro": leading.best_errors()[..., rank - 1], 2: leading.value(rank + 1)}
    norms: tuple[Literal["fro", 2], ...] = ("fro", 2)
    errors = (
        ratio(f.error(matrix, norm), best[norm]) for norm in norms for f in (result, truncated)
    )
    return Quality(ratio(truncated.S[..., -1], leading.value(rank)), *errors)


@entry_point
def estimate_error(
    result: Approximation, A: MatrixLike, *, probes: int = 32, rng: Rng = None
) -> Array:
    """The Frobenius error, estimated from one product of `A` with a few random vectors.

    Its square is unbiased. Its relative standard deviation is at most about `1 / sqrt(2 probes)`,
    and less the more directions the error has (Martinsson and Tropp, 2020, section 4). It costs
    O(m n probes), whatever the rank, and only `probes` products with a `LinearOperator`.

    Examples
    --------
    >>> import gpucur.analysis, numpy as np
    >>> A = np.random.default_rng(0).normal(size=(300, 200))
    >>> f = gpucur.cur(A, 20, rng=0)
    >>> float((gpucur.analysis.estimate_error(f, A, rng=0) / f.error(A)).round(1))
    1.0
    """
    matrix = compared(result, A)
    backend = matrix.backend
    probes = arguments.integer("probes", probes)
    require_memory(matrix, 3 * probes * sum(matrix.shape[-2:]), f"{probes} probes")
    estimate = backend.run(_estimate, matrix, result, backend.random(rng), probes=probes)
    return nan_unless(require_finite(estimate), estimate)


def compared(result: Any, A: Any) -> Matrix:
    """`A`, checked to be what `result` could approximate."""
    if not isinstance(result, Approximation):
        raise TypeError(
            f"result must be the result of a decomposition, got {type(result).__name__}. "
            "Pass the result and the matrix in the order of the function's arguments."
        )
    return result._compared_with(A)


def target_rank(result: Approximation, rank: Any) -> int:
    if rank is None:
        return result.rank
    return arguments.integer("rank", rank, high=result.rank, limit="the result's rank")


def _estimate(A: Matrix, result: Approximation, random: Random, *, probes: int) -> Array:
    backend = A.backend
    left, right = result._two_factors()
    G = random.normal((probes, A.shape[-1]), backend.real_dtype(A.dtype)) / math.sqrt(probes)
    residual = residual_product(A.T, right.mT, left.mT, result._frame.T, backend.cast(G, A.dtype))
    return scaled_norms(vector_norms(residual, -1), -1)

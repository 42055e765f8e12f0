"""The spectral-gap error bounds of Anderson, Du, Mahoney, Melgaard, Wu and Gu (2015)."""

import math
from typing import NamedTuple

from gpucur import arguments
from gpucur.analysis.leading import Leading
from gpucur.analysis.measures import compared, target_rank
from gpucur.backends import Array, entry_point
from gpucur.fused import as_divisor, real_part, reduced_svd
from gpucur.matrices import Matrix
from gpucur.results import CUR, Approximation, Interpolative, Nystrom
from gpucur.typing import MatrixLike


class Bounds(NamedTuple):
    """What Theorems 3 and 4 promise of a result and its truncation to rank k."""

    #: Lower bounds on the result's first k singular values.
    singular_values: Array
    #: An upper bound on `|A - result.truncate(k)|_2`.
    spectral: Array
    #: An upper bound on `|A - result.truncate(k)|_F`.
    frobenius: Array
    #: The tangent of the largest angle between the first p right singular vectors and the chosen
    #: coordinates: the paper's C_Omega.
    column_constant: Array
    #: The same for the rows: C_Psi.
    row_constant: Array


class Guarantee(NamedTuple):
    """With `size` indices on one side, that side's constant is at most `constant`."""

    size: int
    constant: float
    #: The least probability of that.
    probability: float


@entry_point
def spectral_gap_bounds(
    result: Approximation, A: MatrixLike, rank: int | None = None, p: int | None = None
) -> Bounds:
    """Theorems 3 and 4, with the constants of equation (8) computed from the result's indices.

    They are tight where the singular values fall fast between `rank` and `p + 1`. If the indices
    miss one of the first `p` singular vectors, a constant is infinite and the bounds say nothing.
    The cost is that of `spectrum(A, p + 1)`.

    Parameters
    ----------
    result : CUR, Interpolative or Nystrom
        The theorems need a projection: `core="projection"`, or Nystrom's `core="modified"`.
    A : matrix
    rank : int, optional
        The rank k of the truncation; by default the result's.
    p : int, optional
        From `rank`, the default, to the result's rank.

    Examples
    --------
    >>> import gpucur.analysis, numpy as np
    >>> A = 1 / (1.0 + np.arange(90)[:, None] + np.arange(60))
    >>> f = gpucur.cur(A, 3, method=gpucur.UCS(p=6), rng=0)
    >>> bound = gpucur.analysis.spectral_gap_bounds(f, A, rank=3, p=6).frobenius
    >>> bool(f.truncate(3).error(A) <= bound < 1.01 * f.truncate(3).error(A))
    True
    """
    matrix = compared(result, A)
    backend = matrix.backend
    xp = backend.xp
    columns, rows = _indices(result)
    k = target_rank(result, rank)
    p = k if p is None else arguments.integer("p", p, k, result.rank, "the result's rank")
    leading = Leading.of(matrix, p + 1, columns, rows)
    U, S, Vh = leading.svd.leading(p)
    omega, psi = _tangent(leading.A, Vh, columns), _tangent(leading.A.T, U.mT, rows)
    beyond, s = leading.value(p + 1), S[..., :k]
    added = xp.where(xp.isinf(omega + psi), math.inf, math.sqrt(k) * (omega + psi) * beyond)
    tau = beyond[..., None] / as_divisor(s)
    a, b = tau * omega[..., None], tau * psi[..., None]
    lower = s * (1 - tau * a * b) / xp.sqrt((1 + a * a) * (1 + b * b))
    return Bounds(
        xp.where(lower > 0, lower, 0.0),
        xp.hypot(leading.value(k + 1), added),
        xp.hypot(leading.best_errors()[..., k - 1], added),
        omega,
        psi,
    )


def ucs_guarantee(n: int, p: int, count: int) -> Guarantee:
    """Theorem 5: the constant for `count` of `n` columns, or rows, chosen by `UCS(p, exact=True)`.

    Examples
    --------
    >>> import gpucur.analysis
    >>> round(gpucur.analysis.ucs_guarantee(4177, 30, 80).constant, 1)
    21.2
    """
    n, p = arguments.integer("n", n), arguments.integer("p", p)
    count = arguments.integer("count", count, low=p + 1, high=n, limit="n")
    gap = math.sqrt(count) - math.sqrt(p)
    return Guarantee(count, math.hypot(math.sqrt(n - p) + math.sqrt(count), gap) / gap, 1.0)


def uniform_guarantee(
    n: int, p: int, coherence: float, *, epsilon: float = 0.5, delta: float = 0.1
) -> Guarantee:
    """Theorem 6: how many of `n` columns, or rows, uniform sampling needs, and the constant.

    `coherence` is that of rank `p`, and `delta` the chance of failure. A size above `n` means that
    the theorem promises nothing.

    Examples
    --------
    >>> import gpucur.analysis
    >>> gpucur.analysis.uniform_guarantee(100_000, 20, 4.0).size
    3391
    """
    n, p = arguments.integer("n", n), arguments.integer("p", p)
    epsilon, delta = arguments.real("epsilon", epsilon, 0, 1), arguments.real("delta", delta, 0, 1)
    coherence = arguments.real("coherence", float(coherence), low=0)
    count = math.ceil(2 * coherence * p * math.log(p / delta) / epsilon**2)
    return Guarantee(count, math.sqrt(n / ((1 - epsilon) * count)), 1 - delta)


def leverage_guarantee(p: int, *, epsilon: float = 0.5) -> Guarantee:
    """Theorem 7: how many columns, or rows, leverage sampling needs, and the constant.

    It is of theoretical interest only. The size is far more than anyone keeps, and the constant
    assumes rescaled samples, so it does not bound the one that `spectral_gap_bounds` computes.

    Examples
    --------
    >>> import gpucur.analysis
    >>> gpucur.analysis.leverage_guarantee(20).size
    95864
    """
    p, epsilon = arguments.integer("p", p, low=2), arguments.real("epsilon", epsilon, 0, 1)
    return Guarantee(math.ceil(400 * p * math.log(p) / epsilon**2), (1 - epsilon) ** -0.5, 0.9)


def _indices(result: Approximation) -> tuple[Array, Array]:
    """The columns and rows projected onto; None for a side that is kept whole."""
    if isinstance(result, CUR) and result.core == "projection":
        return result.col_indices, result.row_indices
    if isinstance(result, Nystrom) and result.core == "modified":
        return result.indices, result.indices
    if isinstance(result, Interpolative):
        return (result.indices, None) if result.axis == "columns" else (None, result.indices)
    raise ValueError(
        f"The bounds do not hold for {result!r}. Pass an interpolative decomposition, a CUR with "
        "core='projection' or a Nystrom approximation with core='modified'."
    )


def _tangent(A: Matrix, V: Array, indices: Array) -> Array:
    """`|Omega_2 pinv(Omega_1)|_2`, with the basis that the rows of `V` begin made complete."""
    backend = A.backend
    xp = backend.xp
    if indices is None:
        return xp.zeros_like(real_part(V[..., 0, 0]))
    indices = A.frame.columns.inner(indices)
    repeated = xp.any(xp.tril(indices[..., None] == indices[..., None, :], k=-1), axis=-1)
    chosen = xp.where(repeated[..., None], 0.0, backend.take_columns(V, indices))
    cosine = reduced_svd(chosen)[1][..., -1]
    tangent = xp.sqrt(xp.abs(1 - cosine**2)) / as_divisor(cosine)
    return xp.where(cosine > 10 * backend.eps(V.dtype), tangent, math.inf)

"""The interpolative decomposition."""

from dataclasses import replace
from typing import Any

from gpucur import arguments
from gpucur.backends import Random
from gpucur.decompositions.indices import run_selecting, select_columns
from gpucur.decompositions.tolerance import Choice, checked_tol, meet_tolerance
from gpucur.linalg.functions import AXES, checked_rank
from gpucur.linalg.span import Span
from gpucur.matrices import Matrix, as_matrix, nan_unless, require_finite
from gpucur.results import Interpolative
from gpucur.selection import SELECTORS, Selector, as_selector


def interpolative(
    A: Any,
    rank: int | None = None,
    *,
    tol: float | None = None,
    axis: str = "columns",
    method: str | Selector = "auto",
    rng: Any = None,
) -> Interpolative:
    """Write all the columns of a matrix, or all its rows, in terms of a few of them.

    The cost is O(m n rank) time and O((m + n) rank) memory. The decomposition is that of Cheng,
    Gimbutas, Martinsson and Rokhlin (2005), with least-squares coefficients.

    Parameters
    ----------
    A : matrix, shape (..., m, n)
    rank : int, optional
        How many to keep. With `tol`, it is a ceiling.
    tol : float, optional
        Use about the smallest rank with `|A - result|_F <= tol |A|_F`. Not under `jit`.
    axis : {"columns", "rows"}
    method : str or Selector
        As for `cur`; "auto" is "greedy". "maxvol" keeps every coefficient within 1.05.
    rng : None, int, numpy.random.Generator or JAX key

    Returns
    -------
    Interpolative

    Examples
    --------
    >>> import gpucur, numpy as np
    >>> A = np.array([[1.0, 0.0, 0.5], [0.0, 2.0, 1.0], [1.0, 2.0, 1.5]])
    >>> f = gpucur.interpolative(A, tol=1e-9, rng=0)
    >>> f.rank, np.allclose(f.skeleton @ f.coefficients, A)
    (2, True)
    """
    matrix = as_matrix(A)
    backend = matrix.backend
    axis = arguments.choice("axis", axis, AXES)
    selector = as_selector(method, "greedy", SELECTORS)
    random = backend.random(rng)
    rank = None if rank is None else checked_rank(matrix, rank)
    oriented = matrix if axis == "columns" else matrix.T

    def require_memory(size: int) -> None:
        matrix.require_memory(2 * size * sum(matrix.shape[-2:]), f"The factors of rank {size}")

    def choose(size: int) -> Choice:
        require_memory(size)
        return run_selecting(selector, _choose, backend.constant(oriented), random, size=size)

    def build(columns: Span, rows: Span | None = None) -> Interpolative:
        return backend.run(_assemble, oriented, columns, method=selector.name)

    if rank is None and tol is None:
        raise ValueError("Say how large the result should be: pass rank or tol.")
    require_memory(rank if rank and tol is None else 1)
    valid = require_finite(oriented.T.norm())
    if rank and tol is None:
        result = build(choose(rank).columns)
    else:
        tol = checked_tol(valid, tol)
        result = meet_tolerance(
            backend.constant(oriented), tol, rank, choose, build, selector.prunable
        )
    skeleton, coefficients = result.skeleton, nan_unless(valid, result.coefficients)
    if axis == "rows":
        skeleton, coefficients = skeleton.mT, coefficients.mT
    return replace(result, skeleton=skeleton, coefficients=coefficients, axis=axis)


def _choose(A: Matrix, random: Random, *, selector: Selector, size: int) -> Choice:
    columns = select_columns(A, random, selector=selector, count=size).projected(A)
    return Choice(columns, None, columns.coordinates)


def _assemble(A: Matrix, columns: Span, *, method: str) -> Interpolative:
    """The result for a span of a constant A. Its derivatives are those at fixed indices."""

    def result(A: Matrix, chosen: Any) -> Interpolative:
        span = Span.of(A, chosen)
        return Interpolative(span.indices, span.vectors.mT, span.coefficients(A), "columns", method)

    value = result(A.backend.constant(A), columns)
    return A.backend.with_derivative(value, result, A, columns.indices)

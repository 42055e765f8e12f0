"""The CUR decomposition."""

from dataclasses import replace
from typing import Any

from gpucur import arguments
from gpucur.backends import Array, Random
from gpucur.decompositions.indices import (
    column_indices,
    in_range,
    requested_count,
    run_selecting,
    select_both,
    select_rows,
)
from gpucur.decompositions.tolerance import Choice, checked_tol, meet_tolerance
from gpucur.linalg.functions import checked_rank
from gpucur.linalg.orthogonal import row_basis
from gpucur.linalg.span import Span, projection_core
from gpucur.matrices import DenseMatrix, Matrix, as_matrix, nan_unless, require_finite
from gpucur.results import CUR
from gpucur.selection import SELECTORS, Selector, as_selector


def cur(
    A: Any,
    rank: int | None = None,
    *,
    tol: float | None = None,
    n_cols: int | None = None,
    n_rows: int | None = None,
    method: str | Selector = "auto",
    col_indices: Any = None,
    row_indices: Any = None,
    core: str = "projection",
    rng: Any = None,
) -> CUR:
    """Approximate a matrix by some of its own columns and rows: `A ~ C @ U @ R`.

    The cost is O(m n rank) time and O((m + n) rank) memory. The projection core is StableCUR
    (Anderson, Du, Mahoney, Melgaard, Wu and Gu, 2015, Algorithm 2).

    Parameters
    ----------
    A : matrix, shape (..., m, n)
        An array of NumPy, CuPy, JAX or another array API library, or a `KernelMatrix`. Leading
        axes are a batch.
    rank : int, optional
        The target rank. With `tol`, it is a ceiling.
    tol : float, optional
        Use about the smallest rank with `|A - result|_F <= tol |A|_F`. A batch gets the rank that
        its hardest item needs. Not under `jit`, and not with counts or indices.
    n_cols, n_rows : int, optional
        How many columns and rows to keep, if more than `rank`.
    method : str or Selector
        "greedy", "lu", "qr", "deim" or "maxvol". "auto" is "greedy", the most accurate, for the
        projection core, and "maxvol" for the intersection core. "lu" is the fastest.
    col_indices, row_indices : sequences of int, optional
        Columns or rows to keep, in this order. Only what is missing is chosen.
    core : {"projection", "intersection"}
        "projection" is `U = pinv(C) @ A @ pinv(R)`, the best for this C and R. "intersection" is
        `U = pinv(W)`, where W is the part that C and R share. It is less accurate, but given both
        sets of indices, it reads nothing of `A` outside C and R.
    rng : None, int, numpy.random.Generator or JAX key

    Returns
    -------
    CUR

    Examples
    --------
    >>> import gpucur, numpy as np
    >>> A = 1 / (1.0 + np.arange(300)[:, None] + np.arange(200))
    >>> f = gpucur.cur(A, rank=12, rng=0)
    >>> f
    CUR(shape=(300, 200), rank=12, n_cols=12, n_rows=12, method='greedy', core='projection', dtype=float64)
    >>> bool(f.error(A) < 1e-6), np.array_equal(f.C, A[:, f.col_indices])
    (True, True)
    """  # noqa: E501
    matrix = as_matrix(A)
    backend = matrix.backend
    core = arguments.choice("core", core, ("projection", "intersection"))
    selector = as_selector(method, "greedy" if core == "projection" else "maxvol", SELECTORS)
    random = backend.random(rng)
    rank = None if rank is None else checked_rank(matrix, rank)
    if tol is not None:
        if any(size is not None for size in (n_cols, n_rows, col_indices, row_indices)):
            raise ValueError(
                "tol chooses the number of columns and rows, so it cannot be combined with "
                "n_cols, n_rows or indices. Pass rank to set a ceiling."
            )
        _require_memory(matrix, 1, 1)
        tol = checked_tol(require_finite(matrix.norm()), tol)

        def choose(size: int) -> Choice:
            _require_memory(matrix, size, size)
            return run_selecting(selector, _choose, backend.constant(matrix), random, size=size)

        def build(columns: Span, rows: Span | None) -> CUR:
            return backend.run(_assemble, matrix, columns, rows, method=selector.name, core=core)

        prune = selector.prunable and core == "projection"
        return meet_tolerance(backend.constant(matrix), tol, rank, choose, build, prune)

    if col_indices is not None:
        col_indices = column_indices(matrix, col_indices, "col_indices")
    if row_indices is not None:
        row_indices = column_indices(matrix.T, row_indices, "row_indices")
    n_cols = requested_count("n_cols", n_cols, col_indices, rank, matrix.shape[-1])
    n_rows = requested_count("n_rows", n_rows, row_indices, rank, matrix.shape[-2])
    known = n_cols or n_rows
    if known is None:
        raise ValueError("Say how large the result should be: pass rank, tol or indices.")
    n_cols, n_rows = n_cols or min(known, matrix.shape[-1]), n_rows or min(known, matrix.shape[-2])
    _require_memory(matrix, n_cols, n_rows)
    valid = _valid(matrix, col_indices, row_indices, core)
    result = run_selecting(
        selector, _cur, matrix, random, col_indices, row_indices, counts=(n_cols, n_rows), core=core
    )
    return replace(result, U=nan_unless(valid, result.U), _middle=nan_unless(valid, result._middle))


def _require_memory(A: Matrix, n_cols: int, n_rows: int) -> None:
    m, n = A.shape[-2:]
    entries = 2 * (m * n_cols + n * n_rows + n_cols * n_rows)
    A.require_memory(entries, f"The factors for {n_cols} columns and {n_rows} rows")


def _valid(A: Matrix, col_indices: Array | None, row_indices: Array | None, core: str) -> Array:
    """Check the values that will be read; if they are traced, return the flags."""
    if core == "intersection" and col_indices is not None and row_indices is not None:
        read = A.backend.xp.concat(
            [DenseMatrix(X).row_norms() for X in (A.T.rows(col_indices), A.rows(row_indices))],
            axis=-1,
        )
        valid = require_finite(A.backend.xp.max(read, axis=-1))
    else:
        valid = require_finite(A.norm())
    for side, indices in ((A, col_indices), (A.T, row_indices)):
        if indices is not None:
            valid = valid & in_range(side, indices)
    return valid


def _cur(
    A: Matrix,
    random: Random,
    col_indices: Array | None,
    row_indices: Array | None,
    *,
    selector: Selector,
    counts: tuple[int, int],
    core: str,
) -> CUR:
    fixed = A.backend.constant(A)

    def given_first(A: Matrix, indices: Array, count: int) -> tuple[Span, Span]:
        given = Span.of(A, indices)
        given = given.projected(A) if core == "projection" else given
        return given, select_rows(A, given, random, selector, count)

    method = selector.name
    if col_indices is None and row_indices is None:
        columns, rows = select_both(fixed, random, selector, *counts)
    elif row_indices is None:
        columns, rows = given_first(fixed, col_indices, counts[1])
    elif col_indices is None:
        rows, columns = given_first(fixed.T, row_indices, counts[0])
    else:
        columns, rows, method = Span.of(fixed, col_indices), Span.of(fixed.T, row_indices), "given"
    return _assemble(A, columns, rows, method=method, core=core)


def _choose(A: Matrix, random: Random, *, selector: Selector, size: int) -> Choice:
    columns, rows = select_both(A, random, selector, size, size)
    if rows.coordinates is None:
        columns = columns.projected(A)
    return Choice(columns, rows, projection_core(A, columns, rows))


def _assemble(A: Matrix, columns: Span, rows: Span, *, method: str, core: str) -> CUR:
    """The result for spans of a constant A. Its derivatives are those at fixed indices."""

    def from_indices(A: Matrix, col_indices: Array, row_indices: Array) -> CUR:
        return _from_spans(A, Span.of(A, col_indices), Span.of(A.T, row_indices), method, core)

    value = _from_spans(A.backend.constant(A), columns, rows, method, core)
    return A.backend.with_derivative(value, from_indices, A, columns.indices, rows.indices)


def _from_spans(A: Matrix, columns: Span, rows: Span, method: str, core: str) -> CUR:
    if core == "projection":
        middle = projection_core(A, columns, rows)
        U = (columns.basis.inverse.mT @ middle) @ rows.basis.inverse
    else:
        middle, U = _intersection_core(columns, rows)
    return CUR(
        columns.indices,
        rows.indices,
        columns.vectors.mT,
        U,
        rows.vectors,
        columns.basis.Q.mT,
        middle,
        rows.basis.Q,
        method,
        core,
    )


def _intersection_core(columns: Span, rows: Span) -> tuple[Array, Array]:
    """`C pinv(W) R` in the two bases, and `pinv(W)`.

    Each factor of `pinv(W)` meets its own side first, which is stable however ill-conditioned W is
    (Park and Nakatsukasa, 2025).
    """
    if rows.count > columns.count:
        middle, U = _intersection_core(rows, columns)
        return middle.mT, U.mT
    backend = columns.backend
    W = row_basis(backend, backend.take_columns(rows.vectors, columns.indices).mT)
    left = backend.adjoint(W.Q)
    return (columns.basis.factor.mT @ left) @ (W.inverse @ rows.basis.factor), left @ W.inverse

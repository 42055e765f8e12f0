"""The CUR decomposition."""

from dataclasses import replace
from typing import Any, Literal

from gpucur import arguments
from gpucur.backends import Array, Random, entry_point
from gpucur.backends.progress import shown
from gpucur.decompositions.automatic import better_on_sparse
from gpucur.decompositions.cur.cores import (
    assemble,
    assemble_locally,
    nan_where_invalid,
    require_room,
)
from gpucur.decompositions.high_rank import columns_from_gram
from gpucur.decompositions.scales import with_balance
from gpucur.decompositions.small_blocks import read_if_small
from gpucur.decompositions.tolerance.crosses import CROSS_ROUNDING, crosses
from gpucur.decompositions.tolerance.projections import Projections
from gpucur.decompositions.tolerance.search import meet_tolerance, require_alone
from gpucur.inputs import as_matrix
from gpucur.linalg.functions import checked_rank
from gpucur.linalg.span import Picks, Span
from gpucur.linalg.sweep.goal import Goal
from gpucur.matrices import (
    Matrix,
    checked_entries,
    mostly_zero,
    trimmed,
)
from gpucur.matrices.optional import own_threads
from gpucur.results import CUR
from gpucur.selection import SELECTORS, Selector, as_selector
from gpucur.selection.cross import Cross, checked_parts
from gpucur.selection.indices import (
    column_indices,
    in_range,
    requested_count,
    run_selecting,
    select_both,
    select_rows,
)
from gpucur.typing import ArrayLike, MatrixLike, Method, Rng


@entry_point
def cur(
    A: MatrixLike,
    rank: int | None = None,
    *,
    tol: float | None = None,
    n_cols: int | None = None,
    n_rows: int | None = None,
    method: Method | Selector = "auto",
    col_indices: ArrayLike | None = None,
    row_indices: ArrayLike | None = None,
    core: Literal["projection", "intersection"] = "projection",
    balance: bool = True,
    rng: Rng = None,
    progress: bool = False,
) -> CUR:
    """Approximate a matrix by some of its own columns and rows: `A ~ C @ U @ R`.

    The cost is O(m n rank) time and O((m + n) rank) memory. The projection core is StableCUR
    (Anderson, Du, Mahoney, Melgaard, Wu and Gu, 2015, Algorithm 2).

    Parameters
    ----------
    A : matrix, shape (..., m, n)
        An array of NumPy, CuPy, JAX or another array API library; a DataFrame, a sparse matrix, a
        `LinearOperator` or a `KernelMatrix`; or a memory map, or an HDF5, Zarr or Dask array.
        Leading axes are a batch.
    rank : int, optional
        The target rank. With `tol`, it is a ceiling.
    tol : float, optional
        Use about the smallest rank with `|A - result|_F <= tol |A|_F`. A batch gets the rank that
        its hardest item needs. Under `jit` it needs a ceiling, and the result has that size. It
        cannot be combined with counts or indices.
    n_cols, n_rows : int, optional
        How many columns and rows to keep. By default `rank`; twice that for "ucs" and "dual_set";
        and for "near_optimal", twice as many columns and four times as many rows.
    method : str or Selector
        "greedy", "sweep", "lu", "qr", "deim", "maxvol", "spectrum_revealing", "uniform",
        "leverage", "ucs", "dual_set", "near_optimal" or "cross". "auto" is "greedy", the most
        accurate, at a given rank; "sweep" for `tol`; and "maxvol" for the intersection core. On a
        sparse matrix of given rank, it chooses between "spectrum_revealing" and "greedy". "lu" is
        the fastest that is reliable. "cross" keeps seven times as many rows, and with the
        intersection core, reads little else.
    col_indices, row_indices : sequences of int, optional
        Columns or rows to keep, in this order. Only what is missing is chosen.
    core : {"projection", "intersection"}
        "projection" is `U = pinv(C) @ A @ pinv(R)`, the best for this C and R. "intersection" is
        `U = pinv(W)`, where W is the part that C and R share. It is less accurate, but given both
        sets of indices, it reads nothing of `A` outside C and R.
    balance : bool
        Scale down a few rows and columns that are so large that they would hide the others. False
        saves some compile time under `jit`. It has no effect with `tol`.
    rng : None, int, numpy.random.Generator or JAX key
    progress : bool
        Show a progress bar.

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
    core = arguments.choice("core", core, ("projection", "intersection"))
    default = "maxvol" if core == "intersection" else "greedy" if tol is None else "sweep"
    selector = as_selector(method, default, SELECTORS)
    random, balance = matrix.backend.random(rng), arguments.flag("balance", balance)
    if tol is not None:
        require_alone(
            n_cols=n_cols, n_rows=n_rows, col_indices=col_indices, row_indices=row_indices
        )
        with shown(progress, "cur"):
            return _to_tolerance(matrix, tol, rank, selector, core, random)
    rank = None if rank is None else checked_rank(matrix, rank)
    if col_indices is not None:
        col_indices = column_indices(matrix, col_indices, "col_indices")
    if row_indices is not None:
        row_indices = column_indices(matrix.T, row_indices, "row_indices")
    m, n = matrix.shape[-2:]
    n_cols = requested_count("n_cols", n_cols, col_indices, rank, n)
    n_rows = requested_count("n_rows", n_rows, row_indices, rank, m)
    selector, *planned = selector.plan(rank, n_cols, n_rows)
    counts = n_cols or min(planned[0], n), n_rows or min(planned[1], m)

    def decompose(selector: Selector) -> CUR:
        return _of_size(matrix, counts, col_indices, row_indices, selector, core, balance, random)

    given = col_indices is not None or row_indices is not None
    if method == "auto" and core == "projection" and not given:
        with shown(progress, "cur"):
            if (found := _from_gram_matrices(matrix, counts, selector, random)) is not None:
                return found
    with shown(progress, "cur"), own_threads(matrix, max(counts)):
        if given or method != "auto" or not mostly_zero(matrix):
            return decompose(selector)
        if core == "intersection":
            return decompose(SELECTORS["spectrum_revealing"])
        return better_on_sparse(matrix, max(counts), decompose)


def _from_gram_matrices(
    A: Matrix, counts: tuple[int, int], selector: Selector, random: Random
) -> CUR | None:
    found = columns_from_gram((A, counts[0]), (A.T, counts[1]), random=random)
    if found is None:
        return None
    result = _of_size(A, counts, found[0], found[1], selector, "projection", False, random)
    return replace(result, method=selector.name)


def _to_tolerance(
    A: Matrix, tol: Any, ceiling: Any, selector: Selector, core: str, random: Random
) -> CUR:
    backend = A.backend

    def build(columns: Picks, rows: Picks | None) -> CUR:
        return backend.run(assemble, A, columns, rows, method=selector.name, core=core)

    if isinstance(selector, Cross):
        goal = Goal.of(A, tol, ceiling, CROSS_ROUNDING)
        trials = crosses(backend.constant(A), goal, random, lambda cross: build(*cross[:2]))
        result = meet_tolerance(goal, trials)
        return nan_where_invalid(result, checked_parts(result._C, result._R))
    A = read_if_small(trimmed(A, (1, 1)))
    goal = Goal.of(A, tol, ceiling)
    require_room(A, 1, 1)
    valid = checked_entries(A.T)
    search = Projections(backend.constant(A), goal, selector, random, True, build)
    if core == "projection" and (selector.prunable or goal.traced):
        return nan_where_invalid(search.from_one_choice(), valid)

    def of_rank(rank: int) -> CUR:
        options = {"counts": (rank, rank), "core": core}
        return run_selecting(selector, _cur, A, random, None, None, **options)

    return nan_where_invalid(search.chosen_anew(of_rank), valid)


def _of_size(
    A: Matrix,
    counts: tuple[int, int],
    col_indices: Array | None,
    row_indices: Array | None,
    selector: Selector,
    core: str,
    balance: bool,
    random: Random,
) -> CUR:
    A = trimmed(A, counts, col_indices, row_indices)
    given = [
        None if indices is None else axis.inner(indices)
        for axis, indices in ((A.frame.columns, col_indices), (A.frame.rows, row_indices))
    ]
    if not (selector.stays_sparse and mostly_zero(A)):
        require_room(A, *counts, selector)
    partly = core == "intersection" and (
        not selector.reads_all or all(x is not None for x in given)
    )
    valid = _valid(A, given[0], given[1], partly)

    def decompose(A: Matrix) -> CUR:
        return run_selecting(selector, _cur, A, random, *given, counts=counts, core=core)

    # With both given, the other entries are not to be read.
    result = with_balance(
        A, selector, min(counts), decompose, balance and not (partly and selector.reads_all)
    )
    if partly or not selector.reads_all:
        valid = valid & checked_parts(result._C, result._R)
    return nan_where_invalid(result, valid)


def _valid(A: Matrix, col_indices: Array | None, row_indices: Array | None, partly: bool) -> Array:
    """Check the values, or `partly` only the given ones. If they are traced, return the flags."""
    valid = True if partly else checked_entries(A)
    for side, indices in ((A, col_indices), (A.T, row_indices)):
        if indices is not None:
            valid = valid & in_range(side, indices)
            valid = valid & checked_parts(side.T.rows(indices)) if partly else valid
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

    def given_first(A: Matrix, indices: Array, count: int) -> tuple[Picks, Picks]:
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
        columns, rows, method = Picks(col_indices), Picks(row_indices), "given"
    return assemble_locally(A, columns, rows, method=method, core=core)

"""The CUR decomposition."""

from collections.abc import Sequence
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
from gpucur.linalg.steering import Sides
from gpucur.linalg.sweep.goal import Goal
from gpucur.matrices import (
    Matrix,
    checked_entries,
    mostly_zero,
    trimmed,
)
from gpucur.matrices.optional import own_threads
from gpucur.results import CUR
from gpucur.results.decomposition import Decomposition, with_units
from gpucur.selection import SELECTORS, Selector, as_selector
from gpucur.selection.cross import Cross, checked_parts
from gpucur.selection.indices import (
    requested_count,
    run_selecting,
    select_both,
    select_rows,
)
from gpucur.selection.steering import NONE, Names, Wishes, require_honoured
from gpucur.typing import Indices, MatrixLike, Method, Rng

_COLUMNS = Names("col_indices", "exclude_cols", "columns")
_ROWS = Names("row_indices", "exclude_rows", "rows")


@entry_point
def cur(
    A: MatrixLike,
    rank: int | None = None,
    *,
    tol: float | None = None,
    n_cols: int | None = None,
    n_rows: int | None = None,
    method: Method | Selector = "auto",
    col_indices: Indices | None = None,
    row_indices: Indices | None = None,
    exclude_cols: Indices | None = None,
    exclude_rows: Indices | None = None,
    start: Decomposition | None = None,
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
        cannot be combined with counts.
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
    col_indices, row_indices : sequences of int or of labels, optional
        Columns or rows to keep. They come first, and only what is missing is chosen.
    exclude_cols, exclude_rows : sequences of int or of labels, or boolean masks, optional
        Those that are never chosen. They are still approximated.
    start : result, optional
        An earlier result, of a matrix of this shape. Its picks stay, but for those that are worth
        exchanging. It gives the counts, if those and the rank are left out.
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
    wishes = (
        Wishes.of(matrix, col_indices, exclude_cols, start, _COLUMNS),
        Wishes.of(matrix.T, row_indices, exclude_rows, start, _ROWS),
    )
    random = matrix.backend.random(rng)
    balance = arguments.flag("balance", balance)
    if tol is not None:
        require_alone(n_cols=n_cols, n_rows=n_rows)
        selector = _selector(method, core, True, wishes)
        with shown(progress, "cur"):
            return with_units(_to_tolerance(matrix, tol, rank, selector, core, random, wishes), A)
    rank = None if rank is None else checked_rank(matrix, rank)
    asked = (
        _requested(matrix, "n_cols", n_cols, rank, wishes[0]),
        _requested(matrix.T, "n_rows", n_rows, rank, wishes[1]),
    )
    unfinished = [side for side, n in zip(wishes, asked, strict=True) if not side.is_complete(n)]
    selector, *planned = _selector(method, core, False, unfinished).plan(rank, *asked)
    m, n = matrix.shape[-2:]
    counts = asked[0] or min(planned[0], n), asked[1] or min(planned[1], m)
    with shown(progress, "cur"):
        result = _of_counts(
            matrix, counts, wishes, selector, method == "auto", core, balance, random
        )
    return with_units(result, A)


def _requested(A: Matrix, name: str, count: Any, rank: int | None, wishes: Wishes) -> int | None:
    """How many columns of A the arguments ask for; None if they leave it to the selector."""
    count = requested_count(name, count, wishes.n_kept, rank, A.shape[-1])
    sized = wishes.kept is not None or wishes.start is not None
    return count or (wishes.default_count(rank) if sized else None)


def _selector(method: Any, core: str, to_tolerance: bool, unfinished: Sequence[Wishes]) -> Selector:
    """One that honours the wishes of the sides on which it has something to choose."""
    usual = "sweep" if to_tolerance else "greedy"
    free = not any(side.are_given for side in unfinished)
    selector = as_selector(
        method, "maxvol" if core == "intersection" and free else usual, SELECTORS
    )
    for side in unfinished:
        require_honoured(selector, side, to_tolerance)
    return selector


def _of_counts(
    A: Matrix,
    counts: tuple[int, int],
    wishes: tuple[Wishes, Wishes],
    selector: Selector,
    auto: bool,
    core: str,
    balance: bool,
    random: Random,
) -> CUR:
    def decompose(selector: Selector) -> CUR:
        return _of_size(A, counts, wishes, selector, core, balance, random)

    auto = auto and not any(side.are_given for side in wishes)
    if (
        auto
        and core == "projection"
        and (found := _from_gram_matrices(A, counts, selector, random))
    ):
        return found
    with own_threads(A, max(counts)):
        if not (auto and mostly_zero(A)):
            return decompose(selector)
        if core == "intersection":
            return decompose(SELECTORS["spectrum_revealing"])
        return better_on_sparse(A, max(counts), decompose)


def _from_gram_matrices(
    A: Matrix, counts: tuple[int, int], selector: Selector, random: Random
) -> CUR | None:
    found = columns_from_gram((A, counts[0]), (A.T, counts[1]), random=random)
    if found is None:
        return None
    result = _of_size(
        A, counts, (Wishes(found[0]), Wishes(found[1])), selector, "projection", False, random
    )
    return replace(result, method=selector.name)


def _to_tolerance(
    A: Matrix,
    tol: Any,
    ceiling: Any,
    selector: Selector,
    core: str,
    random: Random,
    wishes: tuple[Wishes, Wishes],
) -> CUR:
    backend = A.backend

    def build(columns: Picks, rows: Picks | None) -> CUR:
        return backend.run(assemble, A, columns, rows, method=selector.name, core=core)

    if isinstance(selector, Cross):
        goal = Goal.of(A, tol, ceiling, CROSS_ROUNDING)
        trials = crosses(backend.constant(A), goal, random, lambda cross: build(*cross[:2]))
        result = meet_tolerance(goal, trials)
        return nan_where_invalid(result, checked_parts(result._C, result._R))
    A = read_if_small(A if any(side.are_given for side in wishes) else trimmed(A, (1, 1)))
    goal = wishes[1].narrowed(wishes[0].narrowed(Goal.of(A, tol, ceiling), A), A.T)
    steering, sound = _steering(A, wishes, (goal.limit, goal.limit))
    require_room(A, 1, 1)
    valid = checked_entries(A.T) & sound
    search = Projections(backend.constant(A), goal, selector, random, True, build, steering)
    if core == "projection" and (selector.prunable or goal.traced):
        return nan_where_invalid(search.from_one_choice(), valid)

    def of_rank(rank: int) -> CUR:
        options = {"counts": (rank, rank), "core": core}
        return run_selecting(selector, _cur, A, random, (None, None), steering, **options)

    return nan_where_invalid(search.chosen_anew(of_rank), valid)


def _steering(A: Matrix, wishes: Sequence[Wishes], counts: tuple[int, int]) -> tuple[Sides, Array]:
    """Also, under `jit`, whether the wishes were sound."""
    columns, sound = wishes[0].steering(A, counts[0])
    rows, also = wishes[1].steering(A.T, counts[1])
    return (columns, rows), sound & also


def _of_size(
    A: Matrix,
    counts: tuple[int, int],
    wishes: tuple[Wishes, Wishes],
    selector: Selector,
    core: str,
    balance: bool,
    random: Random,
) -> CUR:
    complete = [side.is_complete(count) for side, count in zip(wishes, counts, strict=True)]
    given = [side.kept if whole else None for side, whole in zip(wishes, complete, strict=True)]
    unfinished = [NONE if whole else side for side, whole in zip(wishes, complete, strict=True)]
    steering, sound = _steering(A, unfinished, counts)
    if not any(side.are_given for side in unfinished):
        A = trimmed(A, counts, *given)
        axes = A.frame.columns, A.frame.rows
        given = [x if x is None else axis.inner(x) for axis, x in zip(axes, given, strict=True)]
    if not (selector.stays_sparse and mostly_zero(A)):
        require_room(A, *counts, selector)
    partly = core == "intersection" and (not selector.reads_all or all(complete))
    valid = _valid(A, given, partly) & sound & wishes[0].valid & wishes[1].valid

    def decompose(A: Matrix) -> CUR:
        return run_selecting(selector, _cur, A, random, given, steering, counts=counts, core=core)

    # With both given, the other entries are not to be read.
    result = with_balance(
        A, selector, min(counts), decompose, balance and not (partly and selector.reads_all)
    )
    if partly or not selector.reads_all:
        valid = valid & checked_parts(result._C, result._R)
    return nan_where_invalid(result, valid)


def _valid(A: Matrix, given: list[Array | None], partly: bool) -> Array:
    """Check the values, or `partly` only the given ones. If they are traced, return the flags."""
    if not partly:
        return checked_entries(A)
    valid = True
    for side, indices in zip((A, A.T), given, strict=True):
        valid = valid if indices is None else valid & checked_parts(side.T.rows(indices))
    return valid


def _cur(
    A: Matrix,
    random: Random,
    given: Sequence[Array | None],
    steering: Sides,
    *,
    selector: Selector,
    counts: tuple[int, int],
    core: str,
) -> CUR:
    """`given` holds the indices of each side on which nothing is left to choose."""
    fixed = A.backend.constant(A)
    col_indices, row_indices = given

    def given_first(A: Matrix, indices: Array, other: int) -> tuple[Picks, Picks]:
        span = Span.of(A, indices)
        span = span.projected(A) if core == "projection" else span
        return span, select_rows(A, span, random, selector, counts[other], steering[other])

    method = selector.name
    if col_indices is None and row_indices is None:
        columns, rows = select_both(fixed, random, selector, *counts, steering)
    elif row_indices is None:
        columns, rows = given_first(fixed, col_indices, 1)
    elif col_indices is None:
        rows, columns = given_first(fixed.T, row_indices, 0)
    else:
        columns = Picks(col_indices)
        rows = Picks(row_indices)
        method = "given"
    return assemble_locally(A, columns, rows, method=method, core=core)

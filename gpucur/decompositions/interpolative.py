"""The interpolative decomposition."""

from dataclasses import replace
from functools import partial
from typing import Any

from gpucur import arguments
from gpucur.backends import Array, Random, entry_point
from gpucur.backends.progress import shown
from gpucur.decompositions import small_blocks
from gpucur.decompositions.automatic import better_on_sparse
from gpucur.decompositions.high_rank import columns_from_gram
from gpucur.decompositions.scales import with_balance
from gpucur.decompositions.tolerance.crosses import CROSS_ROUNDING, crosses
from gpucur.decompositions.tolerance.projections import Projections
from gpucur.decompositions.tolerance.search import meet_tolerance
from gpucur.inputs import as_matrix
from gpucur.inputs.outputs import as_outputs
from gpucur.linalg.functions import AXES
from gpucur.linalg.span import Picks, coefficients_of, gathered
from gpucur.linalg.steering import Steering
from gpucur.linalg.sweep.goal import Goal
from gpucur.matrices import (
    Matrix,
    around,
    checked_entries,
    mostly_zero,
    nan_unless,
    require_memory,
    trimmed,
)
from gpucur.matrices.optional import own_threads
from gpucur.results import Interpolative
from gpucur.results.decomposition import Decomposition, with_units
from gpucur.selection import SELECTORS, Selector, Sweep, as_selector
from gpucur.selection.cross import Cross, checked_parts
from gpucur.selection.indices import run_selecting, select_columns
from gpucur.selection.steering import NONE, Names, Wishes, require_honoured
from gpucur.selection.targeted import targeted_columns
from gpucur.typing import ArrayLike, AxisName, Indices, MatrixLike, Method, Rng


@entry_point
def interpolative(
    A: MatrixLike,
    rank: int | None = None,
    *,
    tol: float | None = None,
    axis: AxisName = "columns",
    method: Method | Selector = "auto",
    target: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    indices: Indices | None = None,
    exclude: Indices | None = None,
    start: Decomposition | None = None,
    balance: bool = True,
    rng: Rng = None,
    progress: bool = False,
) -> Interpolative:
    """Write all the columns of a matrix, or all its rows, in terms of a few of them.

    The cost is O(m n rank) time and O((m + n) rank) memory. The decomposition is that of Cheng,
    Gimbutas, Martinsson and Rokhlin (2005), with least-squares coefficients.

    Parameters
    ----------
    A : matrix, shape (..., m, n)
    rank : int, optional
        How many to keep. With `tol`, it is a ceiling. Picks beyond min(m, n) cannot lower the
        error, and are chosen to make the coefficients small.
    tol : float, optional
        Use about the smallest rank with `|A - result|_F <= tol |A|_F`. Under `jit` it needs a
        ceiling, and the result has that size.
    axis : {"columns", "rows"}
    method : str or Selector
        As for `cur` with the projection core. "maxvol" keeps every coefficient within 1.05.
        "cross" fits the coefficients on a sample of the rows, and reads little else.
    target : array, shape (..., m) or (..., m, p), optional
        Keep the columns whose span best explains it, by forward selection, in up to about
        `rank + 20` passes over `A`. For rows, it has shape (..., n) or (..., p, n).
    weight : array, shape (..., n) or (..., n, p), optional
        Keep the columns that make `(A - result) @ weight` small: the neurons that keep a layer's
        output, for example. For rows, it is `weight @ (A - result)`.
    indices : sequence of int or of labels, optional
        Columns or rows to keep. They come first, and any more that `rank` or `tol` asks for are
        chosen to suit them.
    exclude : sequence of int or of labels, or boolean mask, optional
        Those that are never chosen. They are still approximated.
    start : result, optional
        An earlier result, of a matrix of this shape. Its picks stay, but for those that are worth
        exchanging. It gives the rank, if that is left out.
    balance : bool
        As for `cur`.
    rng : None, int, numpy.random.Generator or JAX key
    progress : bool
        Show a progress bar.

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
    axis = arguments.choice("axis", axis, AXES)
    selector = as_selector(method, "greedy" if tol is None else "sweep", SELECTORS)
    random = matrix.backend.random(rng)
    balance = arguments.flag("balance", balance)
    oriented = matrix if axis == "columns" else matrix.T
    wishes = Wishes.of(oriented, indices, exclude, start, Names(axis=axis))
    chooser = _sole_chooser(rank, method, target=target, weight=weight, tol=tol, start=start)
    count = None if tol is not None else _count(oriented, rank, wishes, method)
    if not wishes.is_complete(count):
        require_honoured(selector, wishes, tol is not None)
    with shown(progress, "interpolative"):
        if count is None:
            result = _to_tolerance(oriented, tol, rank, selector, random, wishes)
        elif chooser or wishes.is_complete(count):
            result = _chosen_by(
                chooser, target if weight is None else weight, oriented, count, wishes
            )
        elif wishes.are_given:
            result = _of_size(oriented, count, balance, random, selector, wishes)
        else:
            result = _of_rank(oriented, count, selector, method == "auto", balance, random)
    result = with_units(result, A)
    if axis == "columns":
        return result
    skeleton, coefficients = (factor.mT for factor in result._factors())
    return replace(
        result, _skeleton=skeleton, _coefficients=coefficients, axis=axis, _frame=result._frame.T
    )


def _sole_chooser(rank: Any, method: Any, **values: Any) -> str:
    """ "target" or "weight", if one of them chooses the columns."""
    name, *others = [name for name, value in values.items() if value is not None] or [""]
    if name not in ("target", "weight"):
        return ""
    if others or method != "auto" or rank is None:
        raise ValueError(
            f"{name} chooses the columns. Pass it with rank, and no "
            f"{' or '.join(dict.fromkeys(['tol', 'method', *others]))}."
        )
    return name


def _count(A: Matrix, rank: Any, wishes: Wishes, method: Any) -> int:
    if rank is not None:
        limit = f"the number of {wishes.names.axis}"
        rank = arguments.integer("rank", rank, high=A.shape[-1], limit=limit)
        if rank < wishes.n_kept:
            raise ValueError(
                f"rank is {rank}, but there are {wishes.n_kept} indices. Leave it out."
            )
    elif wishes.kept is not None and wishes.start is None and method != "auto":
        raise ValueError("indices chooses the columns. Pass no method, or also a larger rank.")
    if (count := wishes.default_count(rank)) is None:
        raise ValueError("Say how large the result should be: pass rank or tol.")
    return count


def _chosen_by(name: str, values: Any, A: Matrix, count: int, wishes: Wishes) -> Interpolative:
    """By "target" or "weight", unless the given indices leave nothing to choose."""
    backend = A.backend
    _require_room(A, count)
    valid = checked_entries(A.T) & wishes.valid
    if wishes.is_complete(count):
        picks = Picks(wishes.kept)
        name = "given"
    else:
        side = A if name == "target" else A.T
        transposed = wishes.names.axis == "rows"
        target, finite = as_outputs(side, values, name, transposed)
        steering, sound = wishes.steering(A, count)
        valid = valid & finite & sound
        fixed = backend.constant((A, target))
        picks = backend.run(
            targeted_columns, *fixed, steering, count=count, weighted=name == "weight"
        )
    return _nan_where_invalid(backend.run(assemble, A, picks, method=name), valid)


def _of_rank(
    A: Matrix, rank: int, selector: Selector, auto: bool, balance: bool, random: Random
) -> Interpolative:
    auto = auto and rank <= A.shape[-2]
    if auto or (isinstance(selector, Sweep) and rank <= A.shape[-2]):
        A = small_blocks.read_if_small(A)
        if result := small_blocks.of_rank(A, rank, selector.name):
            return result
    if auto and mostly_zero(A):
        return better_on_sparse(A, rank, partial(_of_size, A, rank, balance, random))
    if auto and (kept := columns_from_gram((A, rank), random=random)):
        _require_room(A, rank)
        return A.backend.run(assemble, A, Picks(*kept), method=selector.name)
    with own_threads(A, rank):
        return _of_size(A, rank, balance, random, selector.plan(rank, rank, rank).selector)


def _require_room(A: Matrix, size: int, selector: Selector | None = None) -> None:
    m, n = A.shape[-2:]
    entries = max(2 * size * (m + n), selector.workspace(m, n, size) * 3 // 4 if selector else 0)
    require_memory(A, entries, f"A decomposition of rank {size}")


def _to_tolerance(
    A: Matrix, tol: Any, ceiling: Any, selector: Selector, random: Random, wishes: Wishes
) -> Interpolative:
    backend = A.backend

    def build(columns: Picks, rows: Picks | None = None) -> Interpolative:
        return backend.run(assemble, A, columns, method=selector.name)

    if isinstance(selector, Cross):
        goal = Goal.of(A, tol, ceiling, CROSS_ROUNDING)
        trials = crosses(backend.constant(A), goal, random, lambda cross: build(cross.fitted()))
        crossed = meet_tolerance(goal, trials)
        return _nan_where_invalid(crossed, checked_parts(*crossed._factors()))
    A = small_blocks.read_if_small(A if wishes.are_given else trimmed(A, (1, 1)))
    goal = wishes.narrowed(Goal.of(A, tol, ceiling), A)
    steering, sound = wishes.steering(A, goal.limit)
    plain_sweep = isinstance(selector, Sweep) and steering is None
    if plain_sweep and (result := small_blocks.to_tolerance(A, goal)):
        return result
    _require_room(A, 1)
    valid = checked_entries(A.T) & sound
    search = Projections(
        backend.constant(A), goal, selector, random, False, build, (steering, None)
    )
    if selector.prunable or goal.traced:
        return _nan_where_invalid(search.from_one_choice(), valid)
    return search.chosen_anew(
        lambda rank: run_selecting(selector, _interpolative, A, random, None, rank=rank)
    )


def _nan_where_invalid(result: Interpolative, valid: Array) -> Interpolative:
    if not result._backend.is_traced(valid):
        return result
    return replace(result, _coefficients=nan_unless(valid, result._coefficients))


def _of_size(
    A: Matrix, rank: int, balance: bool, random: Random, selector: Selector, wishes: Wishes = NONE
) -> Interpolative:
    steering, sound = wishes.steering(A, rank)
    A = trimmed(A, (rank, rank)) if steering is None else A
    if not (selector.stays_sparse and mostly_zero(A)):
        _require_room(A, rank, selector)
    valid = checked_entries(A.T) & sound if selector.reads_all else None

    def decompose(A: Matrix) -> Interpolative:
        return run_selecting(selector, _interpolative, A, random, steering, rank=rank)

    result = with_balance(A, selector, min(rank, A.shape[-2]), decompose, balance)
    valid = checked_parts(*result._factors()) if valid is None else valid
    return _nan_where_invalid(result, valid)


def _interpolative(
    A: Matrix, random: Random, steering: Steering | None, *, selector: Selector, rank: int
) -> Interpolative:
    columns = select_columns(A.backend.constant(A), random, steering, selector=selector, count=rank)
    part = around(A, columns.indices) if selector.reads_all else A
    _require_room(part, rank)
    return assemble(part, columns if part is A else columns.moved(A, part), method=selector.name)


def assemble(A: Matrix, columns: Picks, *, method: str) -> Interpolative:
    """The result for picks from a constant A. Its derivatives are those at fixed indices."""

    def result(A: Matrix, columns: Picks) -> Interpolative:
        read = gathered(A, columns)
        indices = A.frame.columns.outer(read.indices)
        factors = (read.vectors.mT, coefficients_of(A, read))
        return Interpolative(indices, *factors, "columns", method, read.swaps, _frame=A.frame)

    value = result(A.backend.constant(A), columns)
    return A.backend.with_derivative(value, result, A, columns.bare())

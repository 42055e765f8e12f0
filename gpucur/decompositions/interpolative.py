"""The interpolative decomposition."""

from dataclasses import replace
from functools import partial
from typing import Any

from gpucur import arguments
from gpucur.backends import Random, copy_arrays, entry_point
from gpucur.backends.progress import shown
from gpucur.decompositions.automatic import better_on_sparse
from gpucur.decompositions.confirmed import confirm_tolerance
from gpucur.decompositions.high_rank import columns_from_gram
from gpucur.decompositions.scales import with_balance
from gpucur.decompositions.tolerance import Choice, checked_tol, meet_tolerance
from gpucur.inputs import as_matrix
from gpucur.inputs.outputs import as_outputs
from gpucur.linalg.functions import AXES, checked_rank
from gpucur.linalg.span import Picks, Span, coefficients_of, gathered
from gpucur.matrices import (
    Matrix,
    around,
    checked_entries,
    mostly_zero,
    nan_unless,
    require_finite,
    require_memory,
    trimmed,
)
from gpucur.matrices.optional import own_threads
from gpucur.results import Interpolative
from gpucur.selection import SELECTORS, Selector, as_selector
from gpucur.selection.cross import checked_parts
from gpucur.selection.indices import column_indices, in_range, run_selecting, select_columns
from gpucur.selection.targeted import targeted_columns
from gpucur.typing import ArrayLike, AxisName, MatrixLike, Method, Rng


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
    indices: ArrayLike | None = None,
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
        How many to keep. With `tol`, it is a ceiling.
    tol : float, optional
        Use about the smallest rank with `|A - result|_F <= tol |A|_F`. Not under `jit`.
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
    indices : sequence of int, optional
        The columns or rows to keep, in place of a method.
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
    selector = as_selector(method, "greedy", SELECTORS)
    random, balance = matrix.backend.random(rng), arguments.flag("balance", balance)
    rank = None if rank is None else checked_rank(matrix, rank)
    oriented = matrix if axis == "columns" else matrix.T
    with shown(progress, "interpolative"):
        if chooser := _sole_chooser(
            rank, tol, method, target=target, weight=weight, indices=indices
        ):
            values = {"target": target, "weight": weight, "indices": indices}[chooser]
            result = _chosen_by(chooser, values, oriented, rank, axis)
        elif tol is not None and not selector.reads_all:
            result = confirm_tolerance(
                oriented,
                tol,
                rank,
                random,
                partial(_of_planned_size, oriented, balance, random, selector),
            )
        elif tol is not None:
            result = _to_tolerance(trimmed(oriented, (1, 1)), tol, rank, selector, random)
        elif rank is None:
            raise ValueError("Say how large the result should be: pass rank or tol.")
        elif method == "auto" and mostly_zero(matrix):
            result = better_on_sparse(
                oriented, rank, partial(_of_size, oriented, rank, balance, random)
            )
        elif method == "auto" and (kept := columns_from_gram((oriented, rank), random=random)):
            _require_room(oriented, rank)
            result = oriented.backend.run(_assemble, oriented, Picks(*kept), method=selector.name)
        else:
            with own_threads(oriented, rank):
                result = _of_planned_size(oriented, balance, random, selector, rank)
    if axis == "columns":
        return result
    skeleton, coefficients = (factor.mT for factor in result._factors())
    return replace(
        result, _skeleton=skeleton, _coefficients=coefficients, axis=axis, _frame=result._frame.T
    )


def _sole_chooser(rank: int | None, tol: Any, method: Any, **values: Any) -> str:
    """The name of the one argument that chooses the columns, if any does."""
    name, *others = [name for name, value in values.items() if value is not None] or [""]
    if name and (others or tol is not None or method != "auto" or (not rank and name != "indices")):
        raise ValueError(
            f"{name} chooses the columns. Pass it with rank, and no "
            f"{' or '.join(['tol', 'method', *others])}."
        )
    return name


def _chosen_by(name: str, values: Any, A: Matrix, rank: int | None, axis: str) -> Interpolative:
    backend = A.backend
    if name == "indices":
        indices = copy_arrays(column_indices(A, values, name), backend)
        if rank not in (None, indices.shape[-1]):
            raise ValueError(
                f"rank is {rank}, but there are {indices.shape[-1]} indices. Leave it out."
            )
        _require_room(A, indices.shape[-1])
        valid, name = checked_entries(A.T) & in_range(A, indices), "given"
        picks = Picks(indices)
    else:
        assert rank is not None
        _require_room(A, rank)
        target, finite = as_outputs(A if name == "target" else A.T, values, name, axis == "rows")
        valid, (fixed, target) = checked_entries(A.T) & finite, backend.constant((A, target))
        picks = backend.run(targeted_columns, fixed, target, count=rank, weighted=name == "weight")
    result = backend.run(_assemble, A, picks, method=name)
    return replace(result, _coefficients=nan_unless(valid, result._coefficients))


def _of_planned_size(
    A: Matrix, balance: bool, random: Random, selector: Selector, rank: int
) -> Interpolative:
    return _of_size(A, rank, balance, random, selector.plan(rank, rank, rank).selector)


def _require_room(A: Matrix, size: int, selector: Selector | None = None) -> None:
    m, n = A.shape[-2:]
    entries = max(2 * size * (m + n), selector.workspace(m, n, size) * 3 // 4 if selector else 0)
    require_memory(A, entries, f"A decomposition of rank {size}")


def _to_tolerance(
    A: Matrix, tol: Any, ceiling: int | None, selector: Selector, random: Random
) -> Interpolative:
    backend = A.backend
    _require_room(A, 1)
    require_finite(A.T.norm())
    tol = checked_tol(A.T.norm(), tol)

    def choose(size: int) -> Choice:
        _require_room(A, size, selector)
        return run_selecting(selector, _choose, backend.constant(A), random, size=size)

    def build(columns: Span, rows: Span | None) -> Interpolative:
        return backend.run(_assemble, A, columns, method=selector.name)

    return meet_tolerance(backend.constant(A), tol, ceiling, choose, build, selector.prunable)


def _of_size(
    A: Matrix, rank: int, balance: bool, random: Random, selector: Selector
) -> Interpolative:
    A = trimmed(A, (rank, rank))
    if not (selector.stays_sparse and mostly_zero(A)):
        _require_room(A, rank, selector)
    valid = checked_entries(A.T) if selector.reads_all else None

    def decompose(A: Matrix) -> Interpolative:
        return run_selecting(selector, _interpolative, A, random, rank=rank)

    result = with_balance(A, selector, rank, decompose, balance)
    valid = checked_parts(*result._factors()) if valid is None else valid
    return replace(result, _coefficients=nan_unless(valid, result._coefficients))


def _interpolative(A: Matrix, random: Random, *, selector: Selector, rank: int) -> Interpolative:
    columns = select_columns(A.backend.constant(A), random, selector=selector, count=rank)
    part = around(A, columns.indices) if selector.reads_all else A
    _require_room(part, rank)
    return _assemble(part, columns if part is A else columns.moved(A, part), method=selector.name)


def _choose(A: Matrix, random: Random, *, selector: Selector, size: int) -> Choice:
    columns = Span.of(A, select_columns(A, random, selector=selector, count=size)).projected(A)
    return Choice(columns, None, columns.coordinates)


def _assemble(A: Matrix, columns: Picks, *, method: str) -> Interpolative:
    """The result for picks from a constant A. Its derivatives are those at fixed indices."""

    def result(A: Matrix, columns: Picks) -> Interpolative:
        read = gathered(A, columns)
        indices = A.frame.columns.outer(read.indices)
        factors = (read.vectors.mT, coefficients_of(A, read))
        return Interpolative(indices, *factors, "columns", method, read.swaps, _frame=A.frame)

    value = result(A.backend.constant(A), columns)
    return A.backend.with_derivative(value, result, A, columns.bare())

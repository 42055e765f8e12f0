"""A selector's indices: run, checked and completed."""

from collections.abc import Callable
from typing import Any, TypeVar

from gpucur import arguments
from gpucur.backends import Array, Random
from gpucur.inputs.indices import column_indices
from gpucur.linalg.span import Picks, Span
from gpucur.linalg.steering import Sides, Steering
from gpucur.matrices import Matrix
from gpucur.selection.protocol import Selector, Steerable, as_picks
from gpucur.selection.shared.low_rank import complete_low_rank_sample
from gpucur.selection.surplus import surplus_columns

T = TypeVar("T")


def requested_count(name: str, count: Any, n_kept: int, rank: int | None, size: int) -> int | None:
    """The user's `count` of columns or rows, checked against the rank and the given indices."""
    if count is None:
        return None
    number = arguments.integer(name, count, high=size, limit="the number that A has")
    if number < n_kept:
        raise ValueError(f"{name} is {number}, but {n_kept} indices were given. Leave {name} out.")
    if rank is not None and number < rank:
        raise ValueError(
            f"rank is {rank}, but {name} keeps only {number}. Keep at least {rank}, or lower rank."
        )
    return number


def run_selecting(
    selector: Selector, function: Callable[..., T], A: Matrix, *arrays: Any, **fixed: Any
) -> T:
    """`function(A, *arrays, selector=selector, **fixed)`, compiled if the selector allows."""
    if selector.compilable:
        return A.backend.run(function, A, *arrays, selector=selector, **fixed)
    return function(A, *arrays, selector=selector, **fixed)


def select_columns(
    A: Matrix, random: Random, steering: Steering | None = None, *, selector: Selector, count: int
) -> Picks:
    useful = _useful(A, count, selector)
    if steering is None:
        chosen = selector.columns(A, useful, random)
    elif steering.n_kept >= useful:
        chosen = steering.kept
    else:
        assert isinstance(selector, Steerable)
        chosen = selector.columns(A, useful if steering.start is None else count, random, steering)
    return _fill_up(A, chosen, count, selector, random, steering)


def select_rows(
    A: Matrix,
    columns: Span,
    random: Random,
    selector: Selector,
    count: int,
    steering: Steering | None = None,
) -> Picks:
    useful = _useful(A, count, selector)
    if steering is None:
        chosen = selector.rows(A, columns, useful, random)
    elif steering.n_kept >= useful:
        chosen = steering.kept
    else:
        assert isinstance(selector, Steerable)
        size = useful if steering.start is None else count
        chosen = selector.rows(A, columns, size, random, steering)
    return _fill_up(A.T, chosen, count, selector, random, steering)


def select_both(
    A: Matrix,
    random: Random,
    selector: Selector,
    n_cols: int,
    n_rows: int,
    steering: Sides = (None, None),
) -> tuple[Picks, Picks]:
    def in_turn(A: Matrix, counts: tuple[int, int], sides: Sides) -> tuple[Picks, Picks]:
        span = Span.of(A, select_columns(A, random, sides[0], selector=selector, count=counts[0]))
        span = span.projected(A) if selector.compilable else span
        return span, select_rows(A, span, random, selector, counts[1], sides[1])

    steered = any(side is not None for side in steering)
    if steered and isinstance(selector, Steerable) and selector.begins_with_rows(A, n_cols, n_rows):
        return in_turn(A.T, (n_rows, n_cols), steering[::-1])[::-1]
    # A user's own selector has its columns checked before anything is gathered with them.
    if steered or (not selector.compilable and type(selector).both is Selector.both):
        return in_turn(A, (n_cols, n_rows), steering)
    counts = (_useful(A, count, selector) for count in (n_cols, n_rows))
    columns, rows = selector.both(A, next(counts), next(counts), random)
    return (
        _fill_up(A, columns, n_cols, selector, random),
        _fill_up(A.T, rows, n_rows, selector, random),
    )


def _useful(A: Matrix, count: int, selector: Selector) -> int:
    """No more than min(m, n) columns can be independent."""
    return count if selector.may_miss or not selector.reads_all else min(count, *A.shape[-2:])


def _fill_up(
    A: Matrix,
    chosen: Array | Picks,
    count: int,
    selector: Selector,
    random: Random,
    steering: Steering | None = None,
) -> Picks:
    """A selector's choice, made up to `count` if A has fewer rows."""
    if not selector.compilable and not isinstance(chosen, Picks):
        chosen = _checked_choice(A, chosen, _useful(A, count, selector), selector)
    picks = as_picks(chosen, selector)
    if selector.may_miss:
        return complete_low_rank_sample(A, Span.of(A, picks), random)
    if picks.count == count:
        return picks
    extra = surplus_columns(A, picks.indices, count - picks.count, steering and steering.barred)
    indices = A.backend.xp.concat([picks.indices, extra], axis=-1)
    return Picks(indices, swaps=picks.swaps, own_sizes=picks.own_sizes)


def _checked_choice(A: Matrix, chosen: Any, count: int, selector: Selector) -> Array:
    xp = A.backend.xp
    name = f"The choice of selector {selector.name!r}"
    indices = column_indices(A, chosen, name)
    if indices.shape[-1] != count:
        raise ValueError(f"{name} has {indices.shape[-1]} indices. It must have {count}.")
    if not A.backend.is_traced(indices):
        ordered = xp.sort(indices, axis=-1)
        if xp.any(ordered[..., 1:] == ordered[..., :-1]):
            raise ValueError(f"{name} repeats an index. The indices must be distinct.")
    return indices

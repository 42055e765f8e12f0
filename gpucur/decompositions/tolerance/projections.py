"""Trials that project A onto its own columns, and for a CUR also onto its rows.

A's coordinates in their bases give, with no further pass, the exact error of every subset that
backward elimination leaves.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple

from gpucur.backends import Array, Random
from gpucur.decompositions.tolerance.search import (
    Result,
    Trial,
    first_within,
    growing,
    meet_tolerance,
    needed_picks,
    sizes_from,
)
from gpucur.fused import as_divisor, at_least, at_most, squared_norms
from gpucur.linalg.span import Span
from gpucur.linalg.steering import Sides, Steering, count_kept
from gpucur.linalg.sweep import rounds
from gpucur.linalg.sweep.bounds import (
    confirmed,
    confirmed_sweep,
    error_bounds,
    measured_error,
    must_measure,
    norm_behind,
)
from gpucur.linalg.sweep.errors import Reach, errors_after, most, picks_for
from gpucur.linalg.sweep.goal import Goal
from gpucur.linalg.sweep.pool import GREEDY, QUICK
from gpucur.linalg.sweep.spans import nested_span, span_in_order, span_of
from gpucur.matrices import Matrix, exact_norms, require_memory
from gpucur.matrices.finite import largest_of
from gpucur.selection import Greedy, Selector, Sweep
from gpucur.selection.indices import run_selecting, select_both, select_columns, select_rows
from gpucur.selection.protocol import Steerable
from gpucur.selection.pruning import Ranking, joint_errors, rank_both, rank_columns, triangular

#: Up to this many eps, the result's own rounding errors count, and so its error is measured.
_NEAR_ROUNDING = 1000
#: The fields of `Reach`. Going further takes time, and gives pruning more to choose from. The rows
#: of a CUR add to its columns' error, so those go further.
_COLUMN_REACH, _BOTH_REACH = (0.85, 130, 24), (0.6, 170, 24)


class Choice(NamedTuple):
    """Columns with A's coordinates, maybe rows, and the squared relative error of both."""

    columns: Span
    rows: Span | None
    left: Array
    #: The norm of A, as a divisor.
    unit: Array


@dataclass(frozen=True)
class Projections(Generic[Result]):
    """The search for a decomposition of a constant A, which `build` makes from its picks."""

    A: Matrix
    goal: Goal
    selector: Selector
    random: Random
    two_sided: bool
    build: Callable[..., Result]
    steering: Sides = (None, None)

    def from_one_choice(self) -> Result:
        """The most useful picks of a choice that is too large; under `jit`, all that it has."""
        near_rounding = self.goal.tol < _NEAR_ROUNDING * self.A.backend.eps(self.A.dtype)
        return meet_tolerance(self.goal, self._trials(), self._measure if near_rounding else None)

    def chosen_anew(self, decompose: Callable[[int], Result]) -> Result:
        """`decompose(rank)`, from the rank that pruning suggests on."""
        first = self.goal.limit
        if not self.goal.traced:
            errors = first_within(self.goal, self._trials()).ranked()[0]
            first = most(needed_picks(self.goal, errors)[0])
        results = map(decompose, sizes_from(first, self.goal.limit, 0.1))
        return meet_tolerance(self.goal, (Trial.whole(f, self._measure(f)) for f in results))

    def _trials(self) -> Iterable[Trial[Result]]:
        limit = self.goal.limit
        if self.selector.prunable and not self.goal.traced:
            rooms = (
                int(self.A.backend.xp.min(side.room()))
                for side in self.steering
                if side is not None
            )
            limit = min(limit + self.goal.spare, *self.A.shape[-2:], *rooms)
        if not isinstance(self.selector, Sweep):
            return growing(self.goal, limit, self._by_selector)
        return [self._by_whole_sweep()] if self.goal.traced else self._by_sweeping(limit)

    def _by_whole_sweep(self) -> Trial[Result]:
        """Up to the ceiling: there is no second try, and the result has that shape in any case."""
        A, goal = self.A, self.goal
        rounds.require_room(A, goal.limit)
        state = rounds.swept(A, self.random, self.steering[0], count=goal.limit)
        errors = error_bounds(A, state, measure=must_measure(A, goal.aim))
        rows = Sweep() if self.two_sided else None
        options = {"size": goal.limit, "row_selector": rows}
        choice = A.backend.run(
            _swept, A, state, errors, None, self.random, self.steering[1], **options
        )
        return self._trial(choice, None)

    def _by_sweeping(self, limit: int) -> Iterator[Trial[Result]]:
        """One sweep, which goes on for as long as trials are asked for."""
        A = self.A
        goal = self.goal
        backend = self.A.backend
        # An operator pays a product for each column of a greedy round's large pool.
        rule = GREEDY if exact_norms(A) else QUICK
        state = rounds.begin(A, limit, rule, self.steering[0])
        reach = Reach(goal.aim, *(_BOTH_REACH if self.two_sided else _COLUMN_REACH), goal.least)
        while True:
            state, errors = confirmed_sweep(A, state, self.random, reach, limit, rule)
            counts = backend.run(_worth_ranking, errors, state.done, reach)
            size = most(counts)
            options = {"size": size, "row_selector": Greedy() if self.two_sided else None}
            choice = backend.run(
                _swept, A, state, errors, counts, self.random, self.steering[1], **options
            )
            yield self._trial(choice, errors)
            if size == limit or (state.exhausted and size >= int(state.done)):
                return
            reached = largest_of(errors[..., size - 1])
            reach = reach._replace(goal=min(0.9 * reach.goal, reached))

    def _by_selector(self, size: int) -> Trial[Result]:
        A = self.A
        m, n = self.A.shape[-2:]
        entries = max(3 * size * (m + n), self.selector.workspace(m, n, size))
        require_memory(A, entries, f"A decomposition of rank {size}")
        measure = must_measure(A, self.goal.aim)
        options = {"size": size, "two_sided": self.two_sided, "measure": measure}
        choice = run_selecting(self.selector, _selected, A, self.random, self.steering, **options)
        return self._trial(choice, None)

    def _trial(self, choice: Choice, unsorted: Array | None) -> Trial[Result]:
        """`unsorted` may hold the columns' errors in their own order, which bound the work."""
        goal = self.goal
        backend = self.A.backend
        spans = [span for span in choice[:2] if span is not None]

        def as_chosen() -> tuple[Array, Callable[[int], Result]]:
            """Pruning could not make a result of fixed shape smaller, and is slow to compile."""
            return _errors_as_chosen(choice), lambda _: self.build(*spans)

        def by_use() -> tuple[Array, Callable[[int], Result]]:
            # No subset of the picks is twice as good as their first ones.
            kept = 1 if unsorted is None else int(backend.xp.min(picks_for(unsorted, 2 * goal.aim)))
            drop = max(choice.columns.count - max(min(kept, goal.limit), goal.least), 0)
            options = {"drop": drop, "n_kept": tuple(map(count_kept, self.steering))}
            *rankings, errors = backend.run(_rankings, choice, goal.aim, **options)
            return errors, lambda rank: self.build(
                *backend.run(_leading, spans, rankings, rank=rank)
            )

        return Trial(choice.left**0.5, as_chosen if goal.traced else by_use)

    def _measure(self, result: Result) -> Array:
        backend = self.A.backend
        return backend.run(measured_error, self.A, *backend.constant(result._two_factors()))


def _worth_ranking(errors: Array, done: Array, reach: Reach) -> Array:
    """How many of a sweep's picks are near enough to the goal to choose from."""
    counts = reach._replace(share=0.4, more=64).picks(errors)
    return at_least(at_most(counts, done), reach.least)


def _swept(
    A: Matrix,
    state: rounds.State,
    errors: Array,
    counts: Array | None,
    random: Random,
    row_steering: Steering | None,
    *,
    size: int,
    row_selector: Steerable | None,
) -> Choice:
    """The first `size` pivots, or each item's own `counts`; and maybe as many rows."""
    backend = A.backend
    columns = span_of(A, state, size, counts)
    left = errors[..., -1:] if counts is None else backend.take(errors, counts[..., None] - 1)
    choice = _of_columns(A, columns, left[..., 0] ** 2)
    if row_selector is None:
        return choice
    rows = select_rows(A, columns, random, row_selector, size, row_steering).indices
    spanned = nested_span if count_kept(row_steering) else span_in_order
    return _with_rows(choice, spanned(A.T, rows))


def _selected(
    A: Matrix,
    random: Random,
    steering: Sides,
    *,
    selector: Selector,
    size: int,
    two_sided: bool,
    measure: bool,
) -> Choice:
    if two_sided:
        picks, others = select_both(A, random, selector, size, size, steering)
    else:
        picks = select_columns(A, random, steering[0], selector=selector, count=size)
        others = None
    if count_kept(steering[0]):
        columns = nested_span(A, picks.indices).projected(A)
    else:
        columns = triangular(Span.of(A, picks).projected(A))
    gains = squared_norms(columns.coordinates / rounds.unit_of(A), -1)
    left = at_least(A.norm() / as_divisor(A.norm()) - A.backend.xp.sum(gains, axis=-1), 0.0)
    left = confirmed(A, columns.basis.Q, columns.coordinates, gains, left, measure)[1]
    choice = _of_columns(A, columns, left)
    if others is None:
        return choice
    if count_kept(steering[1]):
        return _with_rows(choice, nested_span(A.T, others.indices))
    return _with_rows(choice, triangular(replace(Span.of(A.T, others), coordinates=None)))


def _of_columns(A: Matrix, columns: Span, left: Array) -> Choice:
    return Choice(columns, None, left, norm_behind(A, columns.coordinates, left))


def _with_rows(choice: Choice, rows: Span) -> Choice:
    """The squared error is `|A - Pc A|^2 + |Pc A - Pc A Pr|^2`, and `Pc A` is thin."""
    inside = choice.columns.coordinates / choice.unit
    missed = inside - (inside @ rows.projector().mT) @ rows.basis.Q
    left = choice.left + rows.backend.xp.sum(squared_norms(missed, -1), axis=-1)
    return choice._replace(rows=rows, left=left)


def _rankings(choice: Choice, aim: float, *, drop: int, n_kept: tuple[int, ...]) -> tuple[Any, ...]:
    """One for each side, and then the errors."""
    columns, rows, left, unit = choice
    if rows is None:
        return rank_columns(columns, unit, left, aim, drop, n_kept[0])
    return rank_both(columns, rows, unit, left, aim, drop, n_kept)


def _errors_as_chosen(choice: Choice) -> Array:
    inside = choice.columns.coordinates / choice.unit
    if choice.rows is None:
        return errors_after(squared_norms(inside, -1), choice.left)
    return joint_errors(inside @ choice.rows.projector().mT, choice.left)


def _leading(spans: list[Span], rankings: list[Ranking], *, rank: int) -> list[Span]:
    return [ranking.leading(span, rank) for span, ranking in zip(spans, rankings, strict=True)]

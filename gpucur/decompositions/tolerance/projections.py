"""Trials that project A onto its own columns, and for a CUR also onto its rows.

A's coordinates in their bases give, with no further pass, the exact error of every subset that
backward elimination leaves.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple

from gpucur.backends import Array, Random, backend_of
from gpucur.decompositions.tolerance.search import (
    Result,
    Trial,
    first_within,
    growing,
    meet_tolerance,
    needed_picks,
    sizes_from,
)
from gpucur.fused import as_divisor, at_least, squared_norms
from gpucur.linalg.span import Span
from gpucur.linalg.sweep import rounds
from gpucur.linalg.sweep.bounds import confirmed, confirmed_sweep, measured_error, must_measure
from gpucur.linalg.sweep.errors import Reach, picks_for
from gpucur.linalg.sweep.goal import Goal
from gpucur.linalg.sweep.spans import span_of, swept_span
from gpucur.matrices import DenseMatrix, Matrix, exact_norms, require_memory
from gpucur.matrices.finite import largest_of
from gpucur.selection import Greedy, Selector, Sweep
from gpucur.selection.indices import run_selecting, select_both, select_columns
from gpucur.selection.pruning import Ranking, rank_both, rank_columns, triangular

#: Up to this many eps, the result's own rounding errors count, and so its error is measured.
_NEAR_ROUNDING = 1000


class Choice(NamedTuple):
    """Columns with A's coordinates, maybe rows, and the squared relative error of both."""

    columns: Span
    rows: Span | None
    left: Array


@dataclass(frozen=True)
class Projections(Generic[Result]):
    """The search for a decomposition of a constant A, which `build` makes from its picks."""

    A: Matrix
    goal: Goal
    selector: Selector
    random: Random
    two_sided: bool
    build: Callable[..., Result]

    def pruned(self) -> Result:
        """The most useful picks of a choice that is somewhat too large."""
        near_rounding = self.goal.tol < _NEAR_ROUNDING * self.A.backend.eps(self.A.dtype)
        return meet_tolerance(self.goal, self._trials(), self._measure if near_rounding else None)

    def chosen_anew(self, decompose: Callable[[int], Result]) -> Result:
        """`decompose(rank)`, from the rank that pruning suggests on."""
        first = self.goal.limit
        if not self.goal.traced:
            errors = first_within(self.goal, self._trials()).ranked()[0]
            first = int(largest_of(needed_picks(self.goal, errors)[0]))
        results = map(decompose, sizes_from(first, self.goal.limit, 0.1))
        return meet_tolerance(self.goal, (Trial.whole(f, self._measure(f)) for f in results))

    def _trials(self) -> Iterator[Trial[Result]]:
        limit = self.goal.limit
        if self.selector.prunable:
            limit = min(limit + self.goal.spare, *self.A.shape[-2:])
        if isinstance(self.selector, Sweep):
            return self._by_sweeping(limit)
        return growing(self.goal, limit, self._by_selector)

    def _by_sweeping(self, limit: int) -> Iterator[Trial[Result]]:
        """One sweep, which goes on for as long as trials are asked for."""
        A, goal, backend = self.A, self.goal, self.A.backend
        greedy = exact_norms(A)  # An operator pays a product for each column of a large pool.
        state, reach = rounds.begin(A, limit, greedy), self._first_reach()
        while True:
            state, errors = confirmed_sweep(A, state, self.random, reach, limit, greedy)
            counts = backend.run(_worth_ranking, errors, state.done, reach)
            size = limit if goal.traced else int(largest_of(counts))
            options = {"size": size, "two_sided": self.two_sided}
            choice = backend.run(_swept, A, state, errors, counts, self.random, **options)
            yield self._trial(choice, errors)
            if size == limit or (state.exhausted and size >= int(state.done)):
                return
            reached = largest_of(errors[..., size - 1])
            reach = reach._replace(goal=min(0.9 * reach.goal, reached))

    def _first_reach(self) -> Reach:
        """The rows of a CUR add to its columns' error, so those go further."""
        aim = self.goal.aim
        reach = Reach(aim, 0.55, 3, 16) if self.two_sided else Reach(aim, 0.8, 2, 16)
        if self.goal.traced and (self.two_sided or must_measure(self.A, aim)):
            # The sweep can only estimate what it needs, and gets no second try.
            return Reach(aim, reach.share / 4, 2 * reach.times, reach.more)
        return reach

    def _by_selector(self, size: int) -> Trial[Result]:
        A, (m, n) = self.A, self.A.shape[-2:]
        entries = max(3 * size * (m + n), self.selector.workspace(m, n, size))
        require_memory(A, entries, f"A decomposition of rank {size}")
        measure = must_measure(A, self.goal.aim)
        options = {"size": size, "two_sided": self.two_sided, "measure": measure}
        return self._trial(run_selecting(self.selector, _selected, A, self.random, **options), None)

    def _trial(self, choice: Choice, unsorted: Array | None) -> Trial[Result]:
        """`unsorted` may hold the columns' errors in their own order, which bound the work."""
        A, goal, backend = self.A, self.goal, self.A.backend

        def ranked() -> tuple[Array, Callable[[int, Array], Result]]:
            kept = 1
            if unsorted is not None and not goal.traced:
                # No subset of the picks is twice as good as their first ones.
                kept = int(backend.xp.min(picks_for(unsorted, 2 * goal.aim)))
            drop = max(choice.columns.count - min(kept, goal.limit), 0)
            *rankings, errors = backend.run(_rankings, A, choice, goal.aim, drop=drop)

            def leading(rank: int, counts: Array) -> Result:
                surplus = self.selector.prunable and (goal.traced or counts.ndim > 0)
                used = counts if surplus else None
                return self.build(*backend.run(_leading, choice, rankings, used, rank=rank))

            return errors, leading

        return Trial(choice.left**0.5, ranked)

    def _measure(self, result: Result) -> Array:
        backend = self.A.backend
        return backend.run(measured_error, self.A, *backend.constant(result._two_factors()))


def _worth_ranking(errors: Array, done: Array, reach: Reach) -> Array:
    """How many of a sweep's picks are near enough to the goal to choose from."""
    counts = reach._replace(share=reach.share / 2, more=64).picks(errors)
    return backend_of(errors).xp.minimum(counts, at_least(done, 1))


def _swept(
    A: Matrix,
    state: rounds.State,
    errors: Array,
    counts: Array,
    random: Random,
    *,
    size: int,
    two_sided: bool,
) -> Choice:
    backend, columns = A.backend, span_of(A, state, size, counts)
    left = backend.take(errors, counts[..., None] - 1)[..., 0] ** 2
    if not two_sided:
        return Choice(columns, None, left)
    indices = Greedy().rows(A, columns, size, random).indices
    rows = swept_span(DenseMatrix(A.rows(indices).mT), size, random)
    rows = replace(rows, indices=backend.take(indices, rows.indices), coordinates=None)
    return _with_rows(A, columns, rows, left)


def _selected(
    A: Matrix, random: Random, *, selector: Selector, size: int, two_sided: bool, measure: bool
) -> Choice:
    if two_sided:
        picks, others = select_both(A, random, selector, size, size)
    else:
        picks, others = select_columns(A, random, selector=selector, count=size), None
    columns = triangular(Span.of(A, picks).projected(A), random)
    gains = squared_norms(columns.coordinates / rounds.unit_of(A), -1)
    left = at_least(A.norm() / as_divisor(A.norm()) - A.backend.xp.sum(gains, axis=-1), 0.0)
    left = confirmed(A, columns.basis.Q, columns.coordinates, gains, left, measure)[1]
    if others is None:
        return Choice(columns, None, left)
    rows = replace(Span.of(A.T, others), coordinates=None)
    return _with_rows(A, columns, triangular(rows, random), left)


def _with_rows(A: Matrix, columns: Span, rows: Span, left: Array) -> Choice:
    """The squared error is `|A - Pc A|^2 + |Pc A - Pc A Pr|^2`, and `Pc A` is thin."""
    inside = columns.coordinates / rounds.unit_of(A)
    missed = inside - (inside @ rows.projector().mT) @ rows.basis.Q
    return Choice(columns, rows, left + A.backend.xp.sum(squared_norms(missed, -1), axis=-1))


def _rankings(A: Matrix, choice: Choice, aim: float, *, drop: int) -> tuple[Any, ...]:
    """One for each side, and then the errors."""
    (columns, rows, left), unit = choice, rounds.unit_of(A)
    if rows is None:
        return rank_columns(columns, unit, left, aim, drop)
    return rank_both(columns, rows, unit, left, aim, drop)


def _leading(
    choice: Choice, rankings: list[Ranking], counts: Array | None, *, rank: int
) -> list[Span]:
    counted = None if counts is None else backend_of(counts).arange(rank) < counts[..., None]
    spans = (span for span in choice[:2] if span is not None)
    return [x.leading(span, rank, counted) for x, span in zip(rankings, spans, strict=True)]

"""The search: take ever larger trials until one meets the tolerance, and keep its leading picks."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from gpucur.backends import Array, backend_of
from gpucur.fused import at_least, at_most, fusible
from gpucur.linalg.sweep.errors import most, picks_for
from gpucur.linalg.sweep.goal import Goal
from gpucur.matrices.finite import largest_of
from gpucur.results.decomposition import Decomposition

Result = TypeVar("Result", bound=Decomposition)

_FIRST_RANK = 16
#: An error within this multiple of rounding level, which more picks do not lower, is there to stay.
_STALLED = 25


@dataclass(frozen=True)
class Trial(Generic[Result]):
    """A choice of some size. Errors are relative, with one for each batch item."""

    #: With all its picks.
    error: Array
    #: Gives the errors with the first 1, 2, ... picks; and a function for the result with so many.
    ranked: Callable[[], tuple[Array, Callable[[int], Result]]]

    @staticmethod
    def whole(result: Result, error: Array) -> "Trial[Result]":
        """Of a result that cannot be cut."""

        def ranked() -> tuple[Array, Callable[[int], Result]]:
            return known_only_at(result.rank, error), lambda _: result

        return Trial(error, ranked)


def known_only_at(rank: int, error: Array) -> Array:
    """The errors with the first 1, 2, ... picks, of which only the last is known."""
    backend = backend_of(error)
    return backend.xp.where(backend.arange(rank) == rank - 1, error[..., None], math.inf)


def meet_tolerance(
    goal: Goal, trials: Iterable[Trial[Result]], measure: Callable[[Result], Array] | None = None
) -> Result:
    """The result of about the smallest rank that meets `goal`, or else the best within reach.

    `measure` may give a result's error, where the trials' own could be too low or too high.
    """
    errors, leading = first_within(goal, trials).ranked()
    counts, error = needed_picks(goal, errors)
    result = leading(goal.limit if goal.traced else most(counts))
    error = error if measure is None else measure(result)
    goal.warn_if_unmet(error, result.rank, result.dtype)
    return result._judged(counts, error <= goal.tol)


def first_within(goal: Goal, trials: Iterable[Trial[Result]]) -> Trial[Result]:
    """The first that meets `goal` or has stalled near rounding level; or else the last."""
    before = math.inf
    for trial in trials:
        if goal.traced:
            break
        worst = largest_of(trial.error)
        if worst <= goal.aim or 0.98 * before < worst < _STALLED * goal.rounding:
            break
        before = worst
    return trial


def needed_picks(goal: Goal, errors: Array) -> tuple[Array, Array]:
    """How many picks each batch item needs, and its error with them."""
    return backend_of(errors).run(_needed_picks, errors, goal=goal)


def _needed_picks(errors: Array, *, goal: Goal) -> tuple[Array, Array]:
    errors = errors[..., : min(goal.limit, errors.shape[-1])]
    # Picks that only chip at rounding error are left out, unless the ceiling may be the cause.
    stalled = 0.0 if errors.shape[-1] == goal.ceiling else _STALLED * goal.rounding
    counts = at_least(picks_for(errors, _aim(errors[..., -1:], goal.tol, stalled)), goal.least)
    return counts, _error_with(errors, counts, errors.shape[-1])[..., 0]


@fusible
def _aim(best: Array, tol: float, stalled: float) -> Array:
    settled = (best > tol) & (best < stalled)
    return at_least(backend_of(best).xp.where(settled, 1.05 * best, best), tol)


@fusible
def _error_with(errors: Array, counts: Array, size: int) -> Array:
    return backend_of(errors).take(errors, at_most(counts[..., None], size) - 1)


def growing(
    goal: Goal, limit: int, attempt: Callable[[int], Trial[Result]]
) -> Iterator[Trial[Result]]:
    """Trials of sizes up to `limit`, which grow as fast as their errors suggest."""
    size = limit if goal.traced else min(_FIRST_RANK + goal.least - 1, limit)
    history: list[tuple[int, float]] = []
    while True:
        yield (trial := attempt(size))
        if size == limit:
            return
        history.append((size, largest_of(trial.error)))
        size = min(_next_size(history, goal.aim), limit)


def sizes_from(first: int, limit: int, share: float) -> Iterator[int]:
    """Sizes that grow by a `share` of themselves."""
    size = min(first, limit)
    while size < limit:
        yield size
        size += math.ceil(share * size)
    yield limit


def _next_size(history: list[tuple[int, float]], aim: float) -> int:
    """Extrapolate the last two errors as a power law, and grow by a factor from 1.5 to 4."""
    size, error = history[-1]
    if len(history) == 1:
        return 2 * size
    earlier_size, earlier_error = history[-2]
    slope = math.log(earlier_error / error) / math.log(size / earlier_size)
    needed = math.log(error / aim) / max(slope, 1e-3) + math.log(1.15)
    # Few distinct sizes, so that JAX can reuse what it compiled.
    factor = next((factor for factor in (1.5, 2, 3) if math.log(factor) >= needed), 4)
    return int(factor * size)


def require_alone(**sizes: Any) -> None:
    """Refuse the arguments that `tol` takes the place of."""
    if any(size is not None for size in sizes.values()):
        raise ValueError(
            f"tol chooses how many to keep, so it cannot be combined with {' or '.join(sizes)}. "
            "Pass rank to set a ceiling."
        )

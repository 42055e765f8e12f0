"""The error after each of some nested picks, and how many of them a goal needs."""

from typing import Any, NamedTuple

from gpucur.backends import Array, backend_of
from gpucur.fused import at_least, fusible


def errors_after(gains: Array, left: Array) -> Array:
    """From the squares that each pick gains, and that are `left` after the last.

    The sums run from the small end, so that nothing cancels.
    """
    xp = backend_of(gains).xp
    terms = xp.flip(xp.concat([gains[..., 1:], left[..., None]], axis=-1), axis=-1)
    return xp.sqrt(xp.flip(xp.cumulative_sum(terms, axis=-1), axis=-1))


def picks_for(errors: Array, goal: Any) -> Array:
    """How many picks bring the `errors` within `goal`; one more than all, if none do."""
    return _picks_for(errors, goal, index=backend_of(errors).default_dtype("indexing"))


@fusible
def _picks_for(errors: Array, goal: Any, *, index: Any) -> Array:
    backend = backend_of(errors)
    return 1 + backend.xp.sum(backend.cast(errors > goal, index), axis=-1, dtype=index)


def most(counts: Array) -> int:
    """The count of a batch's hardest item."""
    return int(backend_of(counts).xp.max(counts) if counts.ndim else counts)


class Reach(NamedTuple):
    """How far to go beyond a relative error of `goal`, so that poor picks can be dropped again."""

    goal: float
    #: Picks go on until the error is this share of the goal.
    share: float
    #: But on a flat spectrum they end at this `percent` of those that the goal needs, and `more`.
    percent: int
    more: int
    #: The picks that are needed whatever the error.
    least: int = 1

    def picks(self, errors: Array) -> Array:
        return _picks(errors, *self, index=backend_of(errors).default_dtype("indexing"))

    def wanted(self, gains: Array, squares: Array) -> Array:
        """The picks that a sweep needs, by its gains and its columns' squared residuals.

        While that cannot be told, it is more than `gains` has room for.
        """
        picks = self.picks(errors_after(gains, total_left(squares)))
        return backend_of(gains).xp.max(picks) if picks.ndim else picks


@fusible
def _picks(
    errors: Array, goal: Any, share: Any, percent: Any, more: Any, least: Any, *, index: Any
) -> Array:
    cap = percent * _picks_for(errors, goal, index=index) // 100 + more
    picks = backend_of(errors).xp.minimum(_picks_for(errors, share * goal, index=index), cap)
    return at_least(picks, least)


@fusible
def total_left(squares: Array) -> Array:
    """Of the columns' squared residuals, which are not above zero at the pivots."""
    return backend_of(squares).xp.sum(at_least(squares, 0.0), axis=-1)


class ColumnReach(NamedTuple):
    """On until no column's residual, relative to the norm of the matrix, is above `goal`."""

    goal: Array
    least: int = 1

    def wanted(self, gains: Array, squares: Array) -> Array:
        backend = backend_of(gains)
        unmet = backend.xp.any(squares > self.goal**2)
        return backend.cast(unmet, backend.default_dtype("indexing")) * (gains.shape[-1] + 1)

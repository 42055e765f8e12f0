"""The arguments that steer a choice, checked."""

from dataclasses import replace
from typing import Any, NamedTuple

from gpucur.backends import Array
from gpucur.inputs.indices import column_indices, column_mask, in_range, is_empty
from gpucur.inputs.labels import label_order
from gpucur.linalg.steering import Steering, flags_at, gaps_last
from gpucur.linalg.sweep.goal import Goal
from gpucur.matrices import Matrix
from gpucur.results import Approximation
from gpucur.selection.protocol import Selector, Steerable


class Names(NamedTuple):
    """What a public function calls the arguments for one side, and that side."""

    kept: str = "indices"
    excluded: str = "exclude"
    axis: str = "columns"


class Wishes(NamedTuple):
    """For the columns of a matrix. Each is None if it was not given."""

    kept: Array | None = None
    excluded: Array | None = None
    start: Array | None = None
    #: For each batch item, whether traced arguments were sound.
    valid: Array = True
    names: Names = Names()

    @staticmethod
    def of(A: Matrix, indices: Any, exclude: Any, start: Any, names: Names) -> "Wishes":
        """From the public arguments."""
        kept = None if is_empty(indices) else column_indices(A, indices, names.kept)
        earlier = None if start is None else _picks_of(start, A, names.axis)
        excluded = None if is_empty(exclude) else column_mask(A, exclude, names.excluded)
        banned = None
        if excluded is None and not is_empty(exclude):
            banned = column_indices(A, exclude, names.excluded)
            excluded = flags_at(banned, A.shape[-1])
        valid = True
        for given in (kept, banned, earlier):
            if given is not None and A.backend.is_traced(given):
                valid = valid & in_range(A, given)
        if kept is not None and excluded is not None:
            valid = valid & _required(
                A,
                ~A.backend.xp.any(A.backend.take(excluded, kept), axis=-1),
                f"{names.kept} and {names.excluded} share an index. Pass it in only one of them.",
            )
        return Wishes(kept, excluded, earlier, valid, names)

    @property
    def n_kept(self) -> int:
        return 0 if self.kept is None else int(self.kept.shape[-1])

    @property
    def are_given(self) -> bool:
        return any(wish is not None for wish in (self.kept, self.excluded, self.start))

    def default_count(self, rank: int | None) -> int | None:
        """How many to keep in all, unless the user has given that count itself."""
        if rank is None and self.start is not None:
            rank = int(self.start.shape[-1])
        return max(rank or 0, self.n_kept) or None

    def is_complete(self, count: int | None) -> bool:
        """Whether the kept ones leave nothing to choose."""
        return self.kept is not None and count == self.n_kept

    def most(self, A: Matrix) -> int:
        """The largest count that the exclusions allow, as far as they can be seen."""
        if self.excluded is None or A.backend.is_traced(self.excluded):
            return A.shape[-1]
        return A.shape[-1] - int(A.backend.xp.max(_count(A, self.excluded)))

    def narrowed(self, goal: Goal, A: Matrix) -> Goal:
        """`goal`, for the ranks that these wishes allow."""
        return goal.between(self.n_kept, self.most(A), self.excluded is not None)

    def steering(self, A: Matrix, count: int) -> tuple[Steering | None, Array]:
        """For a choice of `count`; None if nothing was asked. Also, under `jit`, what is valid."""
        if not self.are_given:
            return None, True
        backend = A.backend
        n = A.shape[-1]
        valid = self.valid
        barred = self.excluded
        if barred is None:
            barred = backend.zeros((*A.shape[:-2], n), backend.xp.bool)
        else:
            valid = valid & _required(
                A,
                _count(A, barred) <= n - count,
                f"{self.names.excluded} leaves {self.most(A)} {self.names.axis}, but {count} are "
                "to be kept. Exclude fewer, or pass a lower rank.",
            )
        steering = Steering(None, barred)
        steering = steering if self.kept is None else steering.keeping(self.kept)
        if self.start is not None and count > self.n_kept:
            steering = self._with_start(A, steering)
        return steering, valid

    def _with_start(self, A: Matrix, steering: Steering) -> Steering:
        backend = A.backend
        start = self.start
        stand_ins = 0
        assert start is not None
        size = max(min(start.shape[-1], self.most(A)), self.n_kept)
        if self.excluded is not None:
            lost = _count(A, backend.take(self.excluded, start))
            stand_ins = size if backend.is_traced(lost) else int(backend.xp.max(lost))
        return replace(
            steering, start=backend.run(_merged, steering, start, size=size), stand_ins=stand_ins
        )


NONE = Wishes()


def require_honoured(selector: Selector | None, wishes: Wishes, to_tolerance: bool) -> None:
    """Refuse what this method cannot do. None stands for a rule that can do all."""
    if to_tolerance and wishes.start is not None:
        raise ValueError(
            "start keeps its size, so it cannot be combined with tol. Pass a rank; or to add to "
            "the earlier picks, pass them as indices."
        )
    if selector is None:
        return
    able = isinstance(selector, Steerable)
    follows = isinstance(selector, Steerable) and selector.follows
    refused = {
        "start": wishes.start is not None and not follows,
        wishes.names.excluded: wishes.excluded is not None and not able,
        f"{wishes.names.kept} that leave more to choose": wishes.kept is not None and not able,
    }
    for option in filter(refused.get, refused):
        raise ValueError(
            f"Method {selector.name!r} cannot take {option}. Pass method='auto', or leave that out."
        )


def _merged(steering: Steering, start: Array, *, size: int) -> Array:
    """The kept ones, and then the others of `start`. Without kept ones, those keep their places."""
    start = steering.usable(start)
    if steering.kept is not None or size < start.shape[-1]:
        start = gaps_last(start)
    return steering.mended(steering.after_kept(start[..., : size - steering.n_kept]))


def _picks_of(start: Any, A: Matrix, axis: str) -> Array:
    """The `axis` of `start`, as columns of A."""
    picks = start._chosen().get(axis) if isinstance(start, Approximation) else None
    if picks is None:
        what = repr(start) if isinstance(start, Approximation) else type(start).__name__
        raise TypeError(
            f"start must be an earlier result that chose {axis}, got {what}. "
            "To keep indices whatever their use, pass them as indices."
        )
    given = A if axis == "columns" else A.T
    if start.shape != given.shape:
        raise ValueError(
            f"start is of a matrix of shape {start.shape}. Pass one of this shape, {given.shape}."
        )
    picks = column_indices(A, picks, "start")
    old = getattr(start._frame, axis)
    new = A.frame.columns
    if old.labels is None or new.labels is None:
        return picks
    order = label_order(new.labels, old.labels, None)
    return picks if order is None else A.backend.take(A.backend.asarray(order), picks)


def _count(A: Matrix, flags: Array) -> Array:
    return A.backend.xp.count_nonzero(flags, axis=-1)


def _required(A: Matrix, holds: Array, message: str) -> Array:
    if A.backend.is_traced(holds):
        return holds
    if not A.backend.xp.all(holds):
        raise ValueError(message)
    return True

"""The ways to choose landmarks. Each sees a constant K, and its diagonal."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from gpucur.backends import Array, Random
from gpucur.kernel_matrices.landmarks import Factor, is_distributed, landmarks_at
from gpucur.linalg.span import Picks
from gpucur.linalg.steering import Steering
from gpucur.matrices import Matrix
from gpucur.selection import Selector
from gpucur.selection.cholesky import PivotRule
from gpucur.selection.exchange import pool_size
from gpucur.selection.indices import run_selecting, select_columns
from gpucur.selection.landmarks import pooled
from gpucur.selection.landmarks.completion import complete
from gpucur.selection.landmarks.following import followed
from gpucur.selection.landmarks.partial_cholesky import by_pivoting
from gpucur.selection.landmarks.sampled import pivots_on_a_sample
from gpucur.selection.landmarks.supervised import Targets, supervised_indices
from gpucur.selection.landmarks.tolerance import pivot_until
from gpucur.selection.targeted import weighted_columns

#: The indices, and the Nystrom factor if choosing them has formed it.
Choice = tuple[Array, Factor | None]


class Task(NamedTuple):
    #: How many; or with a goal, the most.
    size: int
    random: Random
    steering: Steering | None
    #: The trace error at which a rule may stop.
    goal: Array | None
    #: If the landmarks are for a regression, which holds no factor.
    targets: Targets | None


class Rule(Protocol):
    @property
    def name(self) -> str: ...

    def choose(self, K: Matrix, diagonal: Array, task: Task) -> Choice: ...


@dataclass(frozen=True)
class ByPivots:
    """The pivots of a partial Cholesky factorisation."""

    rule: PivotRule

    @property
    def name(self) -> str:
        return self.rule.name

    def choose(self, K: Matrix, diagonal: Array, task: Task) -> Choice:
        backend = K.backend
        rule = self.rule
        count, random, steering, goal, targets = task
        if steering is not None and steering.start is not None:
            return self._follow(K, diagonal, task, steering), None
        if is_distributed(K):
            return pooled.by_pivoting(K, diagonal, random, rule, count, goal, steering)
        if targets is not None:
            arrays = K, diagonal, targets.importance, random, steering
            return backend.run(pivots_on_a_sample, *arrays, rule=rule, count=count), None
        if goal is not None:
            return pivot_until(K, diagonal, random, rule, goal, count, steering)
        return backend.run(by_pivoting, K, diagonal, random, steering, rule=rule, count=count)

    def _follow(self, K: Matrix, diagonal: Array, task: Task, steering: Steering) -> Array:
        """Add some pivots to the start, and drop as many landmarks again."""
        size = pool_size(steering, task.size)
        old = steering.keeping(steering.start)
        if is_distributed(K):
            size = min(size, int(steering.room()))
        indices, factor = self.choose(K, diagonal, task._replace(size=size, steering=old))
        pool = landmarks_at(K, indices)
        return K.backend.run(followed, K, diagonal, pool, factor, steering, count=task.size)


@dataclass(frozen=True)
class BySelector:
    """The columns that a selector of `cur` chooses."""

    selector: Selector

    @property
    def name(self) -> str:
        return self.selector.name

    def choose(self, K: Matrix, diagonal: Array, task: Task) -> Choice:
        arrays = K, diagonal, task.random, task.steering
        return run_selecting(self.selector, _select, *arrays, count=task.size), None


@dataclass(frozen=True, eq=False)
class ByWeight:
    """If K is `H^H H`, the columns of H that best explain `H @ weight`."""

    weight: Array
    name = "weight"

    def choose(self, K: Matrix, diagonal: Array, task: Task) -> Choice:
        arrays = K, K.backend.constant(self.weight), task.steering
        return K.backend.run(weighted_columns, *arrays, count=task.size), None


class ByTargets:
    """From a pool, the landmarks that lower a regression's loss most."""

    name = "supervised"

    def choose(self, K: Matrix, diagonal: Array, task: Task) -> Choice:
        arrays = K, diagonal, task.targets, task.random, task.steering
        return K.backend.run(supervised_indices, *arrays, count=task.size), None


def _select(
    K: Matrix,
    diagonal: Array,
    random: Random,
    steering: Steering | None,
    *,
    selector: Selector,
    count: int,
) -> Array:
    if selector.compilable and steering is None:
        indices = Picks.given(selector.columns(K, count, random)).indices
    else:
        indices = select_columns(K, random, steering, selector=selector, count=count).indices
    if steering is not None or not (selector.may_miss or selector.may_rescale):
        return indices
    return K.backend.run(complete, K, diagonal, indices, K.backend.random(0))

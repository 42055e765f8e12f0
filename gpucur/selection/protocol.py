"""What a selector is."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar, NamedTuple

from gpucur.backends import Array, Random
from gpucur.linalg.span import Picks, Span
from gpucur.linalg.steering import Steering
from gpucur.matrices import Matrix


class Plan(NamedTuple):
    """A selector that is ready to run, and how many columns and rows it is to choose."""

    selector: "Selector"
    n_cols: int
    n_rows: int


class Selector(ABC):
    """A rule for choosing columns and rows. Subclass it, and pass an instance as `method`.

    Only `columns` is required. docs/architecture.md lists what `A` and `random` offer.

    Examples
    --------
    >>> import gpucur, numpy as np
    >>> class Longest(gpucur.Selector):
    ...     def columns(self, A, count, random):
    ...         return A.backend.xp.argsort(-A.T.row_norms(), axis=-1)[..., :count]
    >>> gpucur.cur(np.diag([1.0, 5.0, 3.0]), 2, method=Longest()).col_indices
    array([1, 2])
    """

    #: True promises that the selector is hashable, never looks at a value from Python, and
    #: returns valid indices. JAX then compiles it together with the decomposition.
    compilable: ClassVar[bool] = False
    #: True says that a subset of a larger choice is as good as a choice of that size, so that
    #: `tol` may drop indices instead of selecting again.
    prunable: ClassVar[bool] = False
    #: True says that the choice can miss part of a matrix of low rank, which is then made good.
    #: Such a selector is also asked for more than min(m, n) indices, if the user wants them.
    may_miss: ClassVar[bool] = False
    #: True allows it to be run on the matrix with rescaled rows and columns, where those differ so
    #: much in size that small ones would be lost.
    may_rescale: ClassVar[bool] = False
    #: True says that on a sparse matrix, it holds nothing of size `count * n`.
    stays_sparse: ClassVar[bool] = False

    #: False says that it reads only a few rows and columns, so the others are not checked either.
    reads_all: ClassVar[bool] = True

    @property
    def name(self) -> str:
        """What results show as their `method`."""
        return type(self).__name__.lower()

    def plan(self, rank: int | None, n_cols: int | None, n_rows: int | None) -> Plan:
        """Settle the counts, from whichever of these the user gave. They are then cut to fit."""
        known = rank or n_cols or n_rows
        if known is None:
            raise ValueError("Say how large the result should be: pass rank, tol or indices.")
        return Plan(self, n_cols or known, n_rows or known)

    def workspace(self, m: int, n: int, count: int) -> int:
        """About how many numbers are held at the peak of a decomposition, for the memory check."""
        return 0

    @abstractmethod
    def columns(self, A: Matrix, count: int, random: Random) -> Array | Picks:
        """`count <= min(m, n)` distinct column indices for each batch item."""

    def rows(self, A: Matrix, columns: Span, count: int, random: Random) -> Array | Picks:
        """`count` distinct row indices that suit `columns`; by default, chosen on their own."""
        return self.columns(A.T, count, random)

    def both(
        self, A: Matrix, n_cols: int, n_rows: int, random: Random
    ) -> tuple[Array | Picks, Array | Picks]:
        """Columns and rows; by default, in that order."""
        columns = Span.of(A, as_picks(self.columns(A, n_cols, random), self))
        return columns, self.rows(A, columns, n_rows, random)


class Steerable(Selector):
    """A selector that can add to kept picks, and leave others out. Its counts include the kept."""

    #: Whether it can also improve on an earlier choice.
    follows: ClassVar[bool] = False

    def begins_with_rows(self, A: Matrix, n_cols: int, n_rows: int) -> bool:
        """Whether it is better to choose the rows, and then columns that suit them."""
        return False

    @abstractmethod
    def columns(
        self, A: Matrix, count: int, random: Random, steering: Steering | None = None
    ) -> Array | Picks: ...

    @abstractmethod
    def rows(
        self, A: Matrix, columns: Span, count: int, random: Random, steering: Steering | None = None
    ) -> Array | Picks: ...


def as_picks(chosen: Array | Picks, selector: Selector) -> Picks:
    """Where balancing sees to huge lines, a tiny pick is only a spare one."""
    picks = Picks.given(chosen)
    return replace(picks, own_sizes=False) if selector.may_rescale else picks

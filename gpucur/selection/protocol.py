"""What a selector is."""

from abc import ABC, abstractmethod
from typing import ClassVar

from gpucur.backends import Array, Random
from gpucur.linalg.span import Span
from gpucur.matrices import Matrix


class Selector(ABC):
    """A rule for choosing columns and rows. Subclass it, and pass an instance as `method`.

    Only `columns` is required. docs/selectors.md lists what `A` and `random` offer.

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

    @property
    def name(self) -> str:
        """What results show as their `method`."""
        return type(self).__name__.lower()

    @abstractmethod
    def columns(self, A: Matrix, count: int, random: Random) -> Array | Span:
        """`count <= min(m, n)` distinct column indices for each batch item."""

    def rows(self, A: Matrix, columns: Span, count: int, random: Random) -> Array | Span:
        """`count` distinct row indices that suit `columns`; by default, chosen on their own."""
        return self.columns(A.T, count, random)

    def both(
        self, A: Matrix, n_cols: int, n_rows: int, random: Random
    ) -> tuple[Array | Span, Array | Span]:
        """Columns and rows; by default, in that order."""
        columns = Span.of(A, self.columns(A, n_cols, random))
        return columns, self.rows(A, columns, n_rows, random)

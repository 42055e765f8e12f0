"""Rules for the next pivot of a truncated LU factorisation. None of them forms the complement."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np

from gpucur.matrices.optional import row_profile
from gpucur.selection.spectrum_revealing.truncated_lu import Line, Side, TruncatedLU

#: A row and a column of the Schur complement, which meet in the pivot.
Pivot = tuple[Line, Line]

#: Entries among which Markowitz's rule breaks a tie.
_CANDIDATES = 4
#: Entries within this share of the largest count as equal to it.
_TIE = 1e-3


class Pivoting(ABC):
    """A search of the Schur complement of `lu`."""

    def __init__(self, lu: TruncatedLU, threshold: float) -> None:
        self.lu, self.threshold = lu, threshold
        A = lu.across.A
        #: Smaller entries are rounding error, beside the longest row.
        self.noise = 2 * A.backend.eps(A.dtype)

    @abstractmethod
    def search(self) -> Pivot | None:
        """The next pivot, which the caller will take; None if the complement is all noise."""

    def _column(self, number: int) -> Line:
        return _line(self.lu.down, self.lu.across, number)

    def _row(self, number: int) -> Line:
        return _line(self.lu.across, self.lu.down, number)

    def _acceptable(self, column: Line, least: float) -> list[int]:
        """The rows of the column's largest few entries, of those that reach `least`."""
        sizes = np.abs(column.values)
        slots = np.flatnonzero(sizes >= max(least, self.noise))
        slots = slots[np.argsort(-sizes[slots], kind="stable")[:_CANDIDATES]]
        return list(self.lu.down.places[slots])

    def _sparsest(self, pivots: Iterable[Pivot]) -> Pivot | None:
        """Markowitz's rule: the pivot that can cause the least fill; the largest, among equals."""

        def cost(pivot: Pivot) -> tuple[int, float]:
            row, column = pivot
            fill = (np.count_nonzero(row.values) - 1) * (np.count_nonzero(column.values) - 1)
            return int(fill), -self._size(pivot)

        return min(pivots, key=cost, default=None)

    def _size(self, pivot: Pivot) -> float:
        return float(abs(pivot[0].values[self.lu.across.slot(pivot[1].number)]))


class Sketched(Pivoting):
    """The largest entry of the column that is longest in the sketch."""

    def __init__(self, lu: TruncatedLU, threshold: float) -> None:
        super().__init__(lu, threshold)
        self.row_norms = lu.across.A.backend.to_host(lu.across.A.row_norms())

    def search(self) -> Pivot | None:
        self.lu.energies[self.lu.across.pivots] = -1
        column = self._column(int(np.argmax(self.lu.energies)))
        sizes = np.abs(column.values)
        if (peak := _peak(column)) <= self.noise:
            return None
        # Graphs are full of ties. The longest row explains most.
        rows = self.lu.down.places[np.flatnonzero(sizes >= (1 - _TIE) * peak)]
        return self._row(int(rows[np.argmax(self.row_norms[rows])])), column


class Complete(Pivoting):
    """Threshold complete pivoting: an entry within `threshold` of the largest in the complement.

    Each column has a bound on its entries, and is computed only while that bound is the highest.
    """

    def __init__(self, lu: TruncatedLU, threshold: float) -> None:
        super().__init__(lu, threshold)
        self.bounds = row_profile(lu.down.A)[0].astype(float) / lu.down.scale

    def search(self) -> Pivot | None:
        bounds, seen = self.bounds, dict[int, Line]()
        while (top := int(np.argmax(bounds))) not in seen and bounds[top] > self.noise:
            seen[top] = self._column(top)
            bounds[top] = _peak(seen[top])
        least = self.threshold * bounds[top]
        rivals = np.flatnonzero(bounds >= least)[: _CANDIDATES - 1].tolist()
        columns = (seen.get(j) or self._column(j) for j in dict.fromkeys([top, *rivals]))
        pivot = self._sparsest(
            (self._row(i), column) for column in columns for i in self._acceptable(column, least)
        )
        if pivot is not None:
            row, column = pivot
            change = np.abs(row.values) * (_peak(column) / self._size(pivot))
            bounds[self.lu.across.places[: len(change)]] += change
            bounds[column.number] = 0
        return pivot


class Rook(Pivoting):
    """Threshold rook pivoting: an entry within `threshold` of the largest in its row and column.

    The search starts from the sparsest column, so it is quick, and its pivots are often poor.
    """

    def __init__(self, lu: TruncatedLU, threshold: float) -> None:
        super().__init__(lu, threshold)
        counts = row_profile(lu.down.A)[1]
        self.queue = np.argsort(counts, kind="stable")[::-1][: np.count_nonzero(counts)].tolist()

    def search(self) -> Pivot | None:
        # A column of the complement that is zero stays so.
        while self.queue and _peak(column := self._column(self.queue[-1])) <= self.noise:
            self.queue.pop()
        while self.queue:
            rows = [self._row(i) for i in self._acceptable(column, self.threshold * _peak(column))]
            pivots = [(row, column) for row in rows]
            good = [p for p in pivots if self._size(p) >= self.threshold * _peak(p[0])]
            if good:
                return self._sparsest(good)
            further = self._column(int(self.lu.across.places[np.argmax(np.abs(rows[0].values))]))
            if _peak(further) <= _peak(column):  # Only rounding can do that.
                return pivots[0]
            column = further
        return None


RULES: dict[str, type[Pivoting]] = {"sketched": Sketched, "complete": Complete, "rook": Rook}


def _line(own: Side, other: Side, number: int) -> Line:
    line = own.residual(number)
    if number in other.pivots:
        line.values[:] = 0
    return line


def _peak(line: Line) -> Any:
    return np.abs(line.values).max(initial=0.0)

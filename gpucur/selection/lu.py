"""Partial pivoting on a sketch (Dong and Martinsson, 2023)."""

from dataclasses import dataclass

from gpucur.backends import Array, Random
from gpucur.fused import lu_pivots
from gpucur.linalg.sketches import row_space_sketch
from gpucur.linalg.span import Span
from gpucur.matrices import Matrix
from gpucur.selection.protocol import Selector
from gpucur.selection.shared.row_targets import row_targets


@dataclass(frozen=True)
class LU(Selector):
    """The fastest selector: LU pivots of a sketch for the columns, and of C for the rows."""

    compilable = True
    may_rescale = True

    def columns(self, A: Matrix, count: int, random: Random) -> Array:
        return lu_pivots(row_space_sketch(A, count, random))

    def rows(self, A: Matrix, columns: Span, count: int, random: Random) -> Array:
        return lu_pivots(row_targets(A, columns, count, random))

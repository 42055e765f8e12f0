"""The sweep as a selector. `linalg.sweep` has the method."""

from dataclasses import dataclass

from gpucur.backends import Array, Random
from gpucur.fused import lu_pivots
from gpucur.linalg.span import Span
from gpucur.linalg.steering import Steering
from gpucur.linalg.sweep import rounds
from gpucur.linalg.sweep.spans import swept_span
from gpucur.matrices import Matrix
from gpucur.selection.greedy import Greedy
from gpucur.selection.protocol import Steerable
from gpucur.selection.shared.row_targets import row_targets


@dataclass(frozen=True)
class Sweep(Steerable):
    """The pivots of a blocked rank-revealing QR for the columns, and LU pivots of C for the rows.

    The picks are nested: those for one rank are the first of those for any larger one.
    """

    compilable = True
    may_rescale = True
    prunable = True

    def workspace(self, m: int, n: int, count: int) -> int:
        return rounds.workspace(m, n, count)

    def columns(
        self, A: Matrix, count: int, random: Random, steering: Steering | None = None
    ) -> Span:
        return swept_span(A, count, random, steering)

    def rows(
        self, A: Matrix, columns: Span, count: int, random: Random, steering: Steering | None = None
    ) -> Array:
        if steering is not None:  # LU takes no advice on its pivots.
            return Greedy().rows(A, columns, count, random, steering)
        return lu_pivots(row_targets(A, columns, count, random))

"""What `method="auto"` does on a sparse matrix.

Pivoting is cheap and good where each column touches few rows, as in a mesh. Greedy selection is
better where the long columns overlap much of the matrix, as in a graph or a text collection; and
just there, it costs little more than the core does. Between the two, both run and the smaller
error wins.
"""

from collections.abc import Callable
from typing import TypeVar

from gpucur.backends import Array
from gpucur.fused import abs2, as_divisor, householder_lq
from gpucur.matrices import Matrix, around, checked_entries, fits, require_memory, trimmed
from gpucur.results import Approximation
from gpucur.selection import SELECTORS, Selector

Result = TypeVar("Result", bound=Approximation)

#: Greedy selection runs if the longest columns and rows reach the first share of a side, and runs
#: alone if they reach the second.
_SOME, _MOST = 1 / 32, 3 / 4


def better_on_sparse(A: Matrix, count: int, decompose: Callable[[Selector], Result]) -> Result:
    """`decompose` with the selector that suits a choice of `count` columns."""
    require_memory(A, 4 * count**2, f"A factorisation of rank {count}")
    backend, occupied = A.backend, trimmed(A, (1, 1))
    checked_entries(A)
    m, n = occupied.shape
    longest = (
        backend.largest(side.row_norms(), min(count, m, n)) for side in (occupied.T, occupied)
    )
    reached = around(occupied, *longest).shape
    reach = max(reached[0] / m, reached[1] / n)
    pivoting, greedy = SELECTORS["spectrum_revealing"], SELECTORS["greedy"]
    # Greedy holds about a dozen thin arrays at its peak.
    if reach < _SOME or not fits(A, 12 * count * (m + n)):
        return decompose(pivoting)
    if reach > _MOST:
        return decompose(greedy)
    return min(map(decompose, (pivoting, greedy)), key=lambda result: float(_error(result, A)))


def _error(result: Approximation, A: Matrix) -> Array:
    """Both results are orthogonal projections of A, so Pythagoras serves unless it cancels."""
    backend, norm = A.backend, as_divisor(A.norm())
    factors = result._factors()
    kept = factors[1] if len(factors) == 3 else householder_lq(factors[0].mT)[0].mT @ factors[1]
    lost = 1 - backend.xp.sum(abs2(kept / norm))
    return norm * lost**0.5 if lost > backend.eps(A.dtype) ** 0.5 else result.error(A)

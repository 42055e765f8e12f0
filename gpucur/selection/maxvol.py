"""Submatrices of locally maximal volume (Goreinov, Oseledets and others, 2010)."""

from dataclasses import dataclass
from typing import Any

from gpucur import arguments
from gpucur.backends import Array, Backend, Random
from gpucur.fused import as_divisor, lu_pivots
from gpucur.linalg.orthogonal import lq
from gpucur.linalg.span import Picks, Span, coefficients_of
from gpucur.matrices import DenseMatrix, Matrix
from gpucur.selection.deim import DEIM
from gpucur.selection.protocol import Selector
from gpucur.selection.shared.row_targets import row_targets

_SWAPS_PER_CHECK = 4
#: Each swap multiplies the volume by more than `bound`, so only rounding can reach these limits.
_MOST_PASSES = 50
_MOST_SWAPS_PER_INDEX = 20


@dataclass(frozen=True)
class MaxVol(Selector):
    """Swap columns, and then rows, until no interpolation coefficient exceeds `bound`.

    The columns start from `DEIM` and end with `abs(pinv(C) @ A) <= bound`. The rows end with
    `abs(C @ inv(W)) <= bound`, where W is the intersection of C and R.

    Parameters
    ----------
    bound : float
        Above 1. The nearer to 1, the more swaps.
    """

    bound: float = 1.05
    compilable = True
    may_rescale = True

    def __post_init__(self) -> None:
        arguments.real("bound", self.bound, low=1)

    def columns(self, A: Matrix, count: int, random: Random) -> Array:
        return self._swap_until_bounded(A, DEIM(power_steps=1).columns(A, count, random))

    def rows(self, A: Matrix, columns: Span, count: int, random: Random) -> Array:
        Q = lq(A.backend, row_targets(A, columns, count, random))[1]
        return self._swap_until_bounded(DenseMatrix(Q), lu_pivots(Q))

    def _swap_until_bounded(self, A: Matrix, indices: Array) -> Array:
        """Swaps keep the coefficients exact only within the span, so compute them anew."""
        backend = A.backend

        def one_pass(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            passes, _, before = state
            after = _swap_columns(backend, coefficients_of(A, Picks(before)), before, self.bound)
            return passes + 1, backend.xp.any(after != before), after

        start = backend.asarray(0), backend.asarray(True), indices
        return backend.while_loop(lambda s: s[1] & (s[0] < _MOST_PASSES), one_pass, start)[2]


def _swap_columns(backend: Backend, coefficients: Array, indices: Array, bound: float) -> Array:
    """`indices` after the swaps that bring `coefficients` within `bound`."""
    xp = backend.xp
    *batch, count, n = coefficients.shape
    slots = backend.arange(count)

    def swap(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        X, indices = state
        place = xp.argmax(xp.reshape(xp.abs(X), (*batch, -1)), axis=-1, keepdims=True)
        slot, column = place // n, place % n
        row = backend.take_rows(X, slot)
        pivot = backend.take_columns(row, column)
        needed = xp.abs(pivot) > bound
        change = (
            backend.take_columns(X, column).mT - backend.cast(slots == slot, X.dtype)[..., None]
        )
        X = X - xp.where(needed, change / as_divisor(pivot), 0.0) * row
        return X, xp.where(needed[..., 0] & (slots == slot), column, indices)

    def too_large(state: tuple[Array, tuple[Array, Array]]) -> Array:
        swaps, (X, _) = state
        return xp.any(xp.abs(X) > bound) & (swaps < _MOST_SWAPS_PER_INDEX * count)

    return backend.while_loop(
        too_large,
        lambda state: (
            state[0] + _SWAPS_PER_CHECK,
            backend.loop(0, _SWAPS_PER_CHECK, swap, state[1]),
        ),
        (backend.asarray(0), (coefficients, indices)),
    )[1][1]

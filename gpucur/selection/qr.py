"""Truncated column-pivoted QR (Businger and Golub, 1965)."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpucur.backends import Array, Random
from gpucur.fused import abs2, as_divisor, at_most, conj
from gpucur.linalg.singular import orthonormal_to
from gpucur.linalg.span import Span
from gpucur.matrices import DenseMatrix, Matrix, exactly
from gpucur.selection.protocol import Selector
from gpucur.selection.shared.row_targets import row_targets

#: Steps between two looks at whether the downdated norms can still be trusted.
_STEPS_PER_ROUND = 16
#: A downdated square is trusted while it is this many times its rounding error.
_MARGIN = 1000


@dataclass(frozen=True)
class QR(Selector):
    """The pivots of LAPACK's pivoted QR, on A for the columns and on `C.T` for the rows.

    It is deterministic, and takes one matrix-vector product with A for each column.
    """

    compilable = True
    may_rescale = True

    def columns(self, A: Matrix, count: int, random: Random) -> Array:
        return qr_pivots(exactly(A), count)

    def rows(self, A: Matrix, columns: Span, count: int, random: Random) -> Array:
        if count <= columns.count:
            return qr_pivots(DenseMatrix(columns.vectors), count)
        return qr_pivots(DenseMatrix(row_targets(A, columns, count, random)), count)


class _State(NamedTuple):
    done: Array  # Steps that stand.
    Q: Array  # One unit vector a row.
    R: Array
    squares: Array  # Of the residual's column norms, over the squared norm of A.
    floor: Array  # Below this, downdating has lost too many digits of `squares`.
    taken_at: Array  # The step at which each column was taken; `count` if it was not.


def qr_pivots(A: Matrix, count: int) -> Array:
    """The first `count` pivots. `A` is only read, so the memory is O((m + n) count)."""
    backend = A.backend
    xp = backend.xp
    *batch, m, n = A.shape
    eps = backend.eps(A.dtype)
    scale = as_divisor(A.norm())[..., None]
    longest = xp.max(A.T.row_norms(), axis=-1, keepdims=True) / scale
    places, steps = backend.arange(n), backend.arange(count)

    def measured(norms: Array, taken_at: Array) -> tuple[Array, Array]:
        squares = xp.where(taken_at < count, 0.0, (norms / scale) ** 2)
        top = xp.max(squares, axis=-1, keepdims=True)
        # Each product is with A, not with the residual, so it errs by eps of A's own columns.
        floor = xp.maximum(top * math.sqrt(eps), _MARGIN * eps * longest * xp.sqrt(top))
        # Measuring again cannot improve a residual that is all rounding error.
        return squares, xp.where(top > (4 * eps) ** 2, xp.minimum(floor, top / 4), -math.inf)

    def step(i: Any, state: _State) -> _State:
        done, Q, R, squares, floor, taken_at = state
        scores = xp.where(taken_at < count, -math.inf, squares)
        pivot = xp.argmax(scores, axis=-1, keepdims=True)
        trusted = (done == i) & ~xp.any(backend.take(squares, pivot) < floor)
        q = orthonormal_to(backend, backend.filled(Q, i), A.T.rows(pivot) / scale[..., None])
        r = A.premultiply(conj(q))
        return _State(
            done + backend.cast(trusted, done.dtype),
            backend.set_rows(Q, i, q),
            backend.set_rows(R, i, r),
            squares - abs2(r[..., 0, :] / scale),
            floor,
            xp.where(places == pivot, i, taken_at),
        )

    def take_back_and_measure(state: _State) -> _State:
        stands = backend.cast(steps < state.done, A.dtype)[:, None]
        Q, R = state.Q * stands, state.R * stands
        taken_at = xp.where(state.taken_at < state.done, state.taken_at, count)
        return _State(state.done, Q, R, *measured(A.T.residual_norms(R.mT, Q), taken_at), taken_at)

    def one_round(state: _State) -> _State:
        stop = at_most(state.done + _STEPS_PER_ROUND, count)
        after = backend.loop(state.done, stop, step, state)
        return backend.cond(after.done == stop, lambda: after, lambda: take_back_and_measure(after))

    untaken = backend.zeros((*batch, n), places.dtype) + count
    start = _State(
        backend.zeros((), places.dtype),
        backend.zeros((*batch, count, m), A.dtype),
        backend.zeros((*batch, count, n), A.dtype),
        *measured(A.T.row_norms(), untaken),
        untaken,
    )
    end = backend.while_loop(lambda state: state.done < count, one_round, start)
    return backend.largest(-end.taken_at, count)

"""Columns and rows from a cross: a few rows, a few columns, and nothing else of the matrix."""

import math
from dataclasses import dataclass, replace

from gpucur.backends import Array, Random
from gpucur.fused import at_most, lu_pivots, squared_norms
from gpucur.linalg.sampling import chances, priorities
from gpucur.linalg.span import Picks, Span
from gpucur.matrices import DenseMatrix, Matrix, present, require_finite
from gpucur.selection.greedy import Greedy
from gpucur.selection.protocol import Plan, Selector
from gpucur.selection.uniform import Uniform

_ROWS_PER_COLUMN = 7


@dataclass(frozen=True)
class Cross(Selector):
    """Columns on some random rows, more rows on those columns, and the columns again on all rows.

    For k columns it keeps 7 k rows, and reads 2 k columns and those rows, once each.
    """

    compilable = True
    may_rescale = True
    reads_all = False

    def plan(self, rank: int | None, n_cols: int | None, n_rows: int | None) -> Plan:
        count = super().plan(rank, n_cols, n_rows).n_cols
        return Plan(self, count, n_rows or _ROWS_PER_COLUMN * count)

    def columns(self, A: Matrix, count: int, random: Random) -> Span:
        columns, rows, R = _read_cross(A, count, min(_ROWS_PER_COLUMN * count, A.shape[-2]), random)
        return replace(columns, fitted_on=rows).fitted(R)

    def rows(self, A: Matrix, columns: Span, count: int, random: Random) -> Array:
        return _more_rows(A, columns, None, count, random)[0]

    def both(self, A: Matrix, n_cols: int, n_rows: int, random: Random) -> tuple[Span, Picks]:
        columns, rows, R = _read_cross(A, n_cols, n_rows, random)
        return columns, rows.holding(R)


def checked_parts(*parts: Array) -> Array:
    """Raise unless what was read is finite; if it is traced, return the flags."""
    sizes = (DenseMatrix(part).norm() for part in parts)
    return require_finite(sum(sizes), "The part of A that was read")


def _read_cross(A: Matrix, n_cols: int, n_rows: int, random: Random) -> tuple[Span, Picks, Array]:
    """The columns, and the rows with their entries. A row's scale makes up for its chance."""
    backend, m = A.backend, A.shape[-2]
    xp, first = backend.xp, min(max(n_cols, 2 * n_rows // _ROWS_PER_COLUMN), n_rows)
    rows = Uniform().columns(A.T, first, random)
    R = _read(A, rows)
    columns = _columns_on(A, R, n_cols, random)
    if first == n_rows:
        rows = _more_rows(A, columns, None, n_rows, random)[0]
        return columns, Picks(rows), _read(A, rows)
    more, shares = _more_rows(A, columns, rows, n_rows - first, random)
    rows, R = xp.concat([rows, more], axis=-1), xp.concat([R, _read(A, more)], axis=-2)
    chance = at_most(first / m + (n_rows - first) * backend.take(shares, rows), 1.0)
    # In steps, so that the scales are as constant under a small change of A as the indices.
    scales = xp.exp(-xp.round(4 * xp.log(chance)) / 8)
    return _columns_on(A, R * scales[..., None], n_cols, random), Picks(rows, scales=scales), R


def _read(A: Matrix, indices: Array) -> Array:
    checked_parts(rows := A.rows(indices))
    return rows


def _columns_on(A: Matrix, R: Array, count: int, random: Random) -> Span:
    sample = DenseMatrix(R)
    indices = Greedy().columns(sample, min(count, *R.shape[-2:]), random).indices
    if (missing := count - indices.shape[-1]) > 0:
        rest = A.backend.largest(A.backend.put(sample.T.row_norms() * 1, indices, -1.0), missing)
        indices = A.backend.xp.concat([indices, rest], axis=-1)
    return Picks(indices).spanned(_read(A.T, indices))


def _more_rows(
    A: Matrix, columns: Span, known: Array | None, count: int, random: Random
) -> tuple[Array, Array]:
    """The columns' pivots, and then a draw by their leverage. Also each row's chance in it."""
    backend, Q = A.backend, columns.basis.Q
    leverage = squared_norms(columns.projector(), -2) + backend.eps(A.dtype)
    if (real := present(A)) is not None:
        leverage = backend.xp.where(real, leverage, 0.0)
    order = priorities(backend, leverage, random.uniform(A.shape[-2:-1], backend.xp.float32))
    order = backend.put(order, lu_pivots(Q[..., : min(count, Q.shape[-2]), :]), math.inf)
    rows = backend.largest(order if known is None else backend.put(order, known, -1.0), count)
    return rows, chances(backend, leverage)

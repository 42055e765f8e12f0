"""Columns and rows from a cross: a few rows, a few columns, and nothing else of the matrix."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from gpucur.backends import Array, Random
from gpucur.fused import adjoint, at_most, lu_pivots, real_part, squared_norms
from gpucur.linalg.orthogonal import row_basis
from gpucur.linalg.sampling import chances, priorities
from gpucur.linalg.span import Gathered, Picks, Span
from gpucur.matrices import DenseMatrix, Matrix, present, require_finite
from gpucur.selection.greedy import Greedy
from gpucur.selection.protocol import Plan, Selector
from gpucur.selection.uniform import Uniform

ROWS_PER_COLUMN = 7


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
        return Plan(self, count, n_rows or ROWS_PER_COLUMN * count)

    def columns(self, A: Matrix, count: int, random: Random) -> Span:
        n_rows = min(ROWS_PER_COLUMN * count, A.shape[-2])
        return read_cross(A, random, n_cols=count, n_rows=n_rows).fitted()

    def rows(self, A: Matrix, columns: Span, count: int, random: Random) -> Array:
        return _more_rows(A, columns, None, count, random)[0]

    def both(self, A: Matrix, n_cols: int, n_rows: int, random: Random) -> tuple[Span, Picks]:
        cross = read_cross(A, random, n_cols=n_cols, n_rows=n_rows)
        return cross.columns, cross.rows


class Crossed(NamedTuple):
    """What has been read. A row's scale makes up for its chance."""

    columns: Span
    rows: Gathered
    #: For each row of the matrix, how often the draws would give it on average.
    expected: Array

    def fitted(self) -> Span:
        """The columns, with the matrix's coordinates as the rows tell them."""
        return replace(self.columns, fitted_on=self.rows.bare()).fitted(self.rows.vectors)


def checked_parts(*parts: Array) -> Array:
    """Raise unless what was read is finite; if it is traced, return the flags."""
    sizes = (DenseMatrix(part).norm() for part in parts)
    return require_finite(sum(sizes), "The part of A that was read")


def read_cross(A: Matrix, random: Random, *, n_cols: int, n_rows: int) -> Crossed:
    xp = A.backend.xp
    m = A.shape[-2]
    first = min(max(n_cols, 2 * n_rows // ROWS_PER_COLUMN), n_rows)
    indices = Uniform().columns(A.T, first, random)
    rows = Picks(indices).holding(read_rows(A, indices))
    columns = _columns_on(A, rows.vectors, n_cols, random)
    if first == n_rows:
        indices, shares = _more_rows(A, columns, None, n_rows, random)
        return Crossed(columns, Picks(indices).holding(read_rows(A, indices)), xp.ones_like(shares))
    cross = _with_more_rows(A, Crossed(columns, rows, first / m), n_rows, random)
    return cross._replace(columns=_columns_on(A, _weighted(cross.rows), n_cols, random))


def widened(A: Matrix, cross: Crossed, random: Random, *, n_cols: int, n_rows: int) -> Crossed:
    """With the columns that its rows show to be missing, and then more rows. Nothing is dropped."""
    backend = A.backend
    old = cross.columns
    xp = backend.xp
    R = _weighted(cross.rows)
    basis = row_basis(backend, backend.take_columns(R, old.indices), old.vectors)
    free = backend.put(xp.ones_like(real_part(R[..., 0, :])), old.indices, 0.0)
    others = backend.largest(free, A.shape[-1] - old.count)
    X = backend.take_columns(R, others)
    Q = basis.Q * basis.in_span[..., None]
    residual = X - (X @ adjoint(Q)) @ Q
    more = backend.take(others, _choice_on(residual.mT, n_cols - old.count, random))
    vectors = xp.concat([old.vectors, read_rows(A.T, more)], axis=-2)
    cross = cross._replace(columns=Picks(xp.concat([old.indices, more], axis=-1)).spanned(vectors))
    return _with_more_rows(A, cross, n_rows, random) if n_rows > cross.rows.count else cross


def read_rows(A: Matrix, indices: Array) -> Array:
    checked_parts(rows := A.rows(indices))
    return rows


def _weighted(rows: Gathered) -> Array:
    return rows.vectors if rows.scales is None else rows.vectors * rows.scales[..., None]


def _with_more_rows(A: Matrix, cross: Crossed, n_rows: int, random: Random) -> Crossed:
    backend = A.backend
    columns, known, expected = cross
    xp = backend.xp
    count = n_rows - known.count
    more, shares = _more_rows(A, columns, known.indices, count, random)
    indices = xp.concat([known.indices, more], axis=-1)
    R = xp.concat([known.vectors, read_rows(A, more)], axis=-2)
    expected = expected + count * shares
    chance = at_most(backend.take(expected, indices), 1.0)
    # In steps, so that the scales are as constant under a small change of A as the indices.
    scales = xp.exp(-xp.round(4 * xp.log(chance)) / 8)
    return Crossed(columns, Picks(indices, scales=scales).holding(R), expected)


def _columns_on(A: Matrix, R: Array, count: int, random: Random) -> Span:
    indices = _choice_on(R, count, random)
    return Picks(indices).spanned(read_rows(A.T, indices))


def _choice_on(R: Array, count: int, random: Random) -> Array:
    sample = DenseMatrix(R)
    backend = sample.backend
    indices = Greedy().columns(sample, min(count, *R.shape[-2:]), random).indices
    if (missing := count - indices.shape[-1]) > 0:
        rest = backend.largest(backend.put(sample.T.row_norms() * 1, indices, -1.0), missing)
        indices = backend.xp.concat([indices, rest], axis=-1)
    return indices


def _more_rows(
    A: Matrix, columns: Span, known: Array | None, count: int, random: Random
) -> tuple[Array, Array]:
    """The columns' pivots, and then a draw by their leverage. Also each row's chance in it."""
    backend = A.backend
    Q = columns.basis.Q
    leverage = squared_norms(columns.projector(), -2) + backend.eps(A.dtype)
    if (real := present(A)) is not None:
        leverage = backend.xp.where(real, leverage, 0.0)
    order = priorities(backend, leverage, random.uniform(A.shape[-2:-1], backend.xp.float32))
    order = backend.put(order, lu_pivots(Q[..., : min(count, Q.shape[-2]), :]), math.inf)
    rows = backend.largest(order if known is None else backend.put(order, known, -1.0), count)
    return rows, chances(backend, leverage)

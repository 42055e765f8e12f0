"""Cutting a choice that is a little too large back to its most useful picks.

The spans here have triangular factors, so the first j vectors of a basis span the first j picks,
and the error after each pick is a sum of squares of A's coordinates. Nothing reads A.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from gpucur.backends import Array, backend_of
from gpucur.fused import abs2, adjoint, conj, fusible, householder_lq, real_part, squared_norms
from gpucur.fused.greedy import Scores, dropped_last, gram_steps
from gpucur.linalg.span import Span
from gpucur.linalg.sweep.errors import errors_after, picks_for
from gpucur.linalg.sweep.spans import swept_span, triangular_basis
from gpucur.matrices import DenseMatrix

#: How often the two sides of a CUR are ranked, each time for those that the other side keeps.
_ALTERNATIONS = 2


class Ranking(NamedTuple):
    """An `order` of a span's picks, in which their vectors are `L @ turn @ span.basis.Q`."""

    order: Array
    L: Array
    turn: Array

    @staticmethod
    def unchanged(span: Span) -> "Ranking":
        backend = span.backend
        L = span.basis.factor
        order = backend.xp.broadcast_to(backend.arange(span.count), span.indices.shape)
        return Ranking(order, L, backend.xp.broadcast_to(backend.eye(span.count, L.dtype), L.shape))

    def leading(self, span: Span, size: int) -> Span:
        """The span of the first `size`."""
        backend = span.backend
        places = self.order[..., :size]
        turn = self.turn[..., :size, :]
        counted = None if span.counted is None else backend.take(span.counted, places)
        if counted is not None:
            turn = backend.xp.where(counted[..., None], turn, 0.0)
        return Span(
            backend.take(span.indices, places),
            backend.take_rows(span.vectors, places),
            triangular_basis(turn @ span.basis.Q, self.L[..., :size, :size], counted),
            None if span.coordinates is None else conj(turn) @ span.coordinates,
            counted=counted,
        )


def triangular(span: Span) -> Span:
    """The same picks, in an order and a basis that make the factor triangular."""
    backend = span.backend
    inner = swept_span(DenseMatrix(span.basis.factor.mT), span.count, backend.random(0))
    turn = inner.basis.Q
    return replace(
        inner,
        indices=backend.take(span.indices, inner.indices),
        vectors=backend.take_rows(span.vectors, inner.indices),
        basis=inner.basis._replace(Q=turn @ span.basis.Q),
        coordinates=None if span.coordinates is None else conj(turn) @ span.coordinates,
    )


def rank_columns(
    columns: Span, unit: Array, left: Array, goal: Any, drop: int, n_kept: int
) -> tuple[Ranking, Array]:
    """Their order of use, and the relative error with the first 1, 2, ... of them.

    `unit` is the norm of A, and `left` the squared relative error with all. `goal` is the size of
    the errors that matter. Only the last `drop` places are sorted, and the first `n_kept` stay.
    """
    target = columns.coordinates / unit
    ranking = _by_elimination(columns, target, unit, goal, drop, n_kept)
    return ranking, errors_after(squared_norms(conj(ranking.turn) @ target, -1), left)


def rank_both(
    columns: Span,
    rows: Span,
    unit: Array,
    left: Array,
    goal: Any,
    drop: int,
    n_kept: tuple[int, ...],
) -> tuple[Ranking, Ranking, Array]:
    """Like `rank_columns`, for as many rows as columns."""
    backend = columns.backend
    xp = backend.xp
    middle = columns.coordinates / unit @ rows.projector().mT

    def alternate(_: Any, state: tuple[Ranking, Ranking, Array]) -> tuple[Ranking, Ranking, Array]:
        _, down, errors = state
        kept = backend.arange(columns.count) < picks_for(errors, goal)[..., None, None]
        target = xp.where(kept, middle @ adjoint(down.turn), 0.0)
        across = _by_elimination(columns, target, unit, goal, drop, n_kept[0])
        turned = conj(across.turn) @ middle
        down = _by_elimination(rows, xp.where(kept, turned.mT, 0.0), unit, goal, drop, n_kept[1])
        return across, down, joint_errors(turned @ adjoint(down.turn), left)

    unknown = xp.ones_like(columns.basis.in_span)
    start = Ranking.unchanged(columns), Ranking.unchanged(rows), unknown
    return backend.loop(0, _ALTERNATIONS, alternate, start)


def joint_errors(middle: Array, left: Array) -> Array:
    """With the first 1, 2, ... columns and rows, from A's relative coordinates in both bases."""
    xp = backend_of(middle).xp
    squares = abs2(middle)
    gains = xp.sum(xp.tril(squares), axis=-1) + xp.sum(xp.triu(squares, k=1), axis=-2)
    return errors_after(gains, left)


def _by_elimination(
    span: Span, target: Array, unit: Array, goal: Any, drop: int, n_kept: int
) -> Ranking:
    """Backward elimination, for a `target` in the span's basis. The first pick to go comes last.

    Row j of D, the inverse of the factor's transpose, is orthogonal to every pick but j. Dropping j
    adds `|D[j] @ target|^2 / |D[j]|^2` to the squared error, and takes D[j] out of the other rows.
    That is a greedy step among the rows of D, towards the least loss.
    """
    if not drop:
        return Ranking.unchanged(span)
    backend = span.backend
    xp = backend.xp
    double = backend.double_dtype(target.dtype)
    D = span.basis.inverse.mT * unit
    T, D = backend.cast(D @ target, double), backend.cast(D * goal, double)
    H = D @ adjoint(D)
    N = -(T @ adjoint(T))
    gains, lengths = (real_part(xp.linalg.diagonal(X)) for X in (N, H))
    scores = _scores(gains, lengths, span.basis.in_span, backend.arange(span.count), n_kept)
    order = dropped_last(gram_steps(H, N, scores, drop), span.count)
    return Ranking(order, *_in_order(span, order))


@fusible
def _scores(gains: Array, lengths: Array, in_span: Array, places: Array, n_kept: int) -> Scores:
    backend = backend_of(gains)
    # A pick that counts for nothing has no length and no loss, and goes first.
    noise = backend.eps(lengths.dtype) * lengths + (1 - in_span)
    return Scores(backend.xp.where(places < n_kept, -math.inf, gains), lengths, noise, 0 * lengths)


def _in_order(span: Span, order: Array) -> tuple[Array, Array]:
    """`L` and `turn`. Picks that count for nothing go last, and so take no direction."""
    backend = span.backend
    xp = backend.xp
    factor = backend.take_rows(span.basis.factor, order)
    if span.counted is None:
        return householder_lq(factor)
    inner = xp.argsort(1 - backend.take(span.basis.in_span, order), axis=-1, stable=True)
    turn = householder_lq(backend.take_rows(factor, inner))[1]
    turn = backend.take_rows(turn, xp.argsort(inner, axis=-1))
    return factor @ adjoint(turn), turn

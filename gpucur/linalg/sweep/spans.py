"""A sweep's pivots as a span, whose factor is triangular."""

from gpucur.backends import Array, Random, backend_of
from gpucur.fused import abs2, adjoint, at_least, fusible, householder_lq, scaled_norms
from gpucur.linalg.orthogonal import RowBasis
from gpucur.linalg.sampling import distinct_pivots
from gpucur.linalg.span import Span
from gpucur.linalg.steering import Steering
from gpucur.linalg.sweep.errors import ColumnReach, errors_after, picks_for
from gpucur.linalg.sweep.pool import FAITHFUL
from gpucur.linalg.sweep.rounds import (
    State,
    begin,
    extend_until,
    nested_basis,
    residual_squares,
    swept,
    unit_of,
)
from gpucur.matrices import Matrix


def swept_span(A: Matrix, count: int, random: Random, steering: Steering | None = None) -> Span:
    """The span of `count` pivots, with A's coordinates."""
    return span_of(A, swept(A, random, steering, count=count), count)


def span_within(A: Matrix, share: float, random: Random) -> Span:
    """Of the first pivots that leave no residual longer than a `share` of the longest column.

    A is one matrix, whose values can be seen.
    """
    backend = A.backend
    limit = min(A.shape)
    xp = backend.xp
    state = begin(A, limit, FAITHFUL)
    start = (A.T.row_norms() / unit_of(A)[..., 0]) ** 2
    reach = ColumnReach(share * xp.max(start) ** 0.5)
    state = extend_until(A, state, random, reach, limit, FAITHFUL)
    # Each column's residual after each pick, which are the rows of R in turn.
    gains = abs2(backend.filled(state.R, state.done) / unit_of(A)).mT
    errors = errors_after(gains, at_least(residual_squares(A, state, start), 0.0))
    size = min(int(xp.max(picks_for(errors, reach.goal))), max(int(state.done), 1))
    return backend.run(span_of, A, state, size=size)


def span_in_order(A: Matrix, indices: Array) -> Span:
    """Of these columns, up to the first that adds only rounding error to those before it."""
    backend = A.backend
    vectors = A.T.rows(indices)
    xp = backend.xp
    L, Q = householder_lq(vectors)
    average = unit_of(A)[..., 0] / A.shape[-1] ** 0.5
    noise = backend.eps(A.dtype) * xp.maximum(scaled_norms(L, -1), average)
    spent = backend.cast(~(xp.abs(backend.diagonal(L)) > noise), noise.dtype)
    counted = xp.cumulative_sum(spent, axis=-1) == 0
    basis = triangular_basis(xp.where(counted[..., None], Q, 0.0), L, counted)
    return Span(indices, vectors, basis, counted=counted)


def nested_span(A: Matrix, indices: Array) -> Span:
    """Like `span_in_order`, for columns of which even the first may add nothing."""
    vectors = A.T.rows(indices)
    Q, counted = nested_basis(vectors)
    basis = triangular_basis(Q, vectors @ adjoint(Q), counted)
    return Span(indices, vectors, basis, counted=counted)


def indices_of(state: State, size: int) -> tuple[Array, Array]:
    """The first `size` pivots, with unused columns in any gaps; and which are pivots."""
    pivots = state.pivots[..., :size, 0] - 1
    backend = backend_of(pivots)
    real = pivots >= 0
    if state.steering is not None:
        return state.steering.mended(pivots), real
    indices = backend.shortcut(
        lambda: backend.xp.all(real), lambda: pivots, lambda: distinct_pivots(backend, pivots)
    )
    return indices, real


def span_of(A: Matrix, state: State, size: int, counts: Array | None = None) -> Span:
    """Of the first `size` pivots, or in each batch item, of its own `counts`.

    Unused columns fill any places that have no pivot, and count for nothing.
    """
    backend = A.backend
    xp = backend.xp
    Q = state.Q[..., :size, :]
    R = state.R[..., :size, :]

    def whole(indices: Array) -> Span:
        kept = state.vectors
        vectors = A.T.rows(indices) if kept is None else backend.copy(kept[..., :size, :])
        return Span(
            indices, vectors, triangular_basis(Q, backend.take_columns(R, indices), None), R
        )

    is_plain = Q.ndim == 2 and state.steering is None and isinstance(state.done, int)
    if is_plain and size <= state.done:
        return whole(state.pivots[:size, 0] - 1)
    indices, counted = indices_of(state, size)
    if counts is not None:
        counted = counted & (backend.arange(size) < counts[..., None])

    def with_gaps() -> Span:
        own_Q, own_R = (xp.where(counted[..., None], X, 0.0) for X in (Q, R))
        basis = triangular_basis(own_Q, backend.take_columns(R, indices), counted)
        return Span(indices, A.T.rows(indices), basis, own_R, counted=counted)

    return backend.shortcut(lambda: xp.all(counted), lambda: whole(indices), with_gaps)


def triangular_basis(Q: Array, L: Array, counted: Array | None) -> RowBasis:
    """The basis for `L @ Q`, without the rows that are not `counted`. Only L's triangle is read."""
    backend = backend_of(L)
    factor, invertible, in_span = _triangle(L, backend.arange(L.shape[-1]), counted)
    inverse = backend.triangular_inverse(invertible)
    if in_span is None:
        return RowBasis(
            Q, factor, inverse, backend.zeros(L.shape[:-1], backend.real_dtype(L.dtype)) + 1
        )
    return RowBasis(Q, factor, inverse * in_span[..., None], in_span)


@fusible
def _triangle(L: Array, places: Array, counted: Array | None) -> tuple[Array, ...]:
    """Zero in the rows that are not `counted`; the same with the identity there; and `in_span`."""
    backend = backend_of(L)
    xp = backend.xp
    inside = places <= places[:, None]
    if counted is None:
        L = xp.where(inside, L, 0.0)
        return L, L, None
    inside = inside & counted[..., None] & counted[..., None, :]
    invertible = xp.where(inside, L, backend.cast(places == places[:, None], L.dtype))
    return xp.where(inside, L, 0.0), invertible, backend.cast(counted, backend.real_dtype(L.dtype))

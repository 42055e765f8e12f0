"""Orthonormal bases for the rows of a wide matrix: Cholesky QR, checked, else Householder."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

from gpucur.backends import Array, Backend, backend_of
from gpucur.fused import (
    abs2,
    adjoint,
    as_divisor,
    at_least,
    fusible,
    guarded_or_robust,
    householder_lq,
    real_part,
    reduced_svd,
    scaled_norms,
)
from gpucur.fused.triangular import mixed
from gpucur.linalg.precision import gram_dtype

T = TypeVar("T")

#: Multiplying by an inverse triangle may magnify rounding errors by at most this much.
_GROWTH_LIMIT = 64.0
#: Nearer to square than this, Cholesky QR saves nothing over reflections on a single matrix.
_LEAST_ASPECT = 2
#: Within this many eps of orthonormal, a second pass would change nothing.
_ORTHONORMAL = 10
#: Lengths within this factor of the longest count as similar.
_SIMILAR = 16


class RowBasis(NamedTuple):
    """`X = factor @ Q`, where `Q` has orthonormal rows and `inverse` is `pinv(factor)`.

    If `X` is rank deficient, some rows of `Q` lie outside its span. They have a zero in `in_span`,
    a zero column in `factor` and a zero row in `inverse`.
    """

    Q: Array
    factor: Array
    inverse: Array
    in_span: Array


def lq(backend: Backend, X: Array) -> tuple[Array, Array]:
    """`X = L @ Q` with `L` lower triangular and orthonormal rows in `Q`, at any rank."""
    fixed = backend.constant(X)
    value = _cholesky_or(
        backend, fixed, lambda L, inverse, Q: (L, Q), lambda: householder_lq(fixed)
    )
    return with_lq_derivative(X, *value)


def with_lq_derivative(X: Array, L: Array, Q: Array) -> tuple[Array, Array]:
    """The factors of a constant `X = L @ Q`, as functions of `X`."""
    return backend_of(X).with_derivative((L, Q), _moved_lq, X, L, Q)


def row_basis(
    backend: Backend, X: Array, whole: Array | None = None, own_sizes: bool = True
) -> RowBasis:
    """An orthonormal basis of the rows of `X` that knows their numerical rank.

    Rounding is judged against each row's own length. If the rows are samples of the longer ones in
    `whole`, it is their lengths that count: a sample that is tiny by chance must not be magnified.
    Without `own_sizes`, it is judged against the longest row, so that nothing leans on a tiny one.
    """
    xp = backend.xp
    count, n = X.shape[-2:]

    def full_rank(L: Array, inverse: Array, Q: Array) -> RowBasis:
        return RowBasis(Q, L, inverse, xp.ones_like(real_part(L[..., 0])))

    def rank_revealing(X: Array, whole: Array | None) -> RowBasis:
        L, Q = householder_lq(X)
        lengths = _trusted_lengths(backend, L if whole is None else whole, own_sizes)
        U, s, Wh = reduced_svd(L / lengths)
        in_span = backend.cast(above_rounding(backend, s), s.dtype)
        inverse = adjoint(U) * (in_span / as_divisor(s * in_span))[..., None]
        factor = U * (s * in_span)[..., None, :] * lengths
        return RowBasis(Wh @ Q, factor, inverse / lengths.mT, in_span)

    def guarded(X: Array, whole: Array | None) -> RowBasis:
        return _cholesky_or(backend, X, full_rank, lambda: rank_revealing(X, whole), aspect=1)

    fixed, whole = backend.constant((X, whole))
    if n < _LEAST_ASPECT * count:
        value = guarded_or_robust(fixed, guarded, rank_revealing, whole)
    else:
        value = guarded(fixed, whole)
    return backend.with_derivative(value, _moved_basis, X, value)


def basis_beyond(Q: Array, X: Array) -> Array:
    """Rows that span what the rows of a constant X add to those of Q, and are orthogonal to them.

    The rows of Q and of the result are orthonormal or zero.
    """
    backend = backend_of(X)
    V = guarded_or_robust(X - (X @ adjoint(Q)) @ Q, partial(lq, backend), householder_lq)[1]
    # Where X adds nothing, V points anywhere. What lies mostly within Q is left out.
    V = V - (V @ adjoint(Q)) @ Q
    values, W = backend.eigh(V @ adjoint(V))
    scales = backend.xp.where(values > 0.01, at_least(values, 0.01) ** -0.5, 0.0)
    return (adjoint(W) * scales[..., None]) @ V


def _trusted_lengths(backend: Backend, L: Array, own_sizes: bool) -> Array:
    """What to divide rows by so that none is lost beside the longest, within the dtype's range.

    Rows of a similar length share one divisor, which keeps the inverse the one of least norm. So do
    rows that count as zero, whose rounding errors in the inverse would otherwise be magnified.
    """
    xp = backend.xp
    lengths = scaled_norms(L, -1)[..., None]
    longest = xp.max(lengths, axis=-2, keepdims=True)
    info = xp.finfo(L.dtype)
    if not own_sizes:
        return as_divisor(longest)
    floor = at_least(longest * float(info.eps) ** 3, float(info.smallest_normal) ** 0.5)
    lengths = xp.where(lengths > floor * float(info.eps) ** 0.5, _SIMILAR * lengths, math.inf)
    return xp.minimum(xp.maximum(lengths, floor), as_divisor(longest))


def displacement(X: Array) -> Array:
    """Zeros that have the derivatives of `X`."""
    return X - backend_of(X).constant(X)


def _moved_basis(X: Array, basis: RowBasis) -> RowBasis:
    """The basis as a smooth function of `X`, at constant rank.

    Its own inverse makes `X` nearly orthonormal, and there Cholesky QR has finite derivatives of
    every order, whatever the singular values.
    """
    backend = backend_of(X)
    near = basis.Q + basis.inverse @ displacement(X)
    inverse = backend.cholesky_and_inverse(near @ adjoint(near))[1]
    Q = inverse @ near
    factor = basis.factor + displacement(X @ adjoint(Q))
    return RowBasis(Q, factor, inverse @ basis.inverse * basis.in_span[..., None], basis.in_span)


def _moved_lq(X: Array, L: Array, Q: Array) -> tuple[Array, Array]:
    """Like `_moved_basis`. A row of `Q` that spans only rounding error does not follow `X`."""
    backend = backend_of(X)
    xp = backend.xp
    count = Q.shape[-2]
    rows = X.shape[-2]
    square = backend.constant(L[..., :count, :])
    pivots = xp.abs(backend.diagonal(square))[..., None]
    in_span = pivots > 4 * _cutoff(backend, L) * xp.max(pivots, axis=-2, keepdims=True)
    inverse = backend.triangular_inverse(xp.where(in_span, square, backend.eye(count, L.dtype)))
    inverse = xp.where(in_span & in_span.mT, inverse, 0.0) @ backend.eye(rows, L.dtype)[:count, :]
    moved = _moved_basis(X, RowBasis(Q, L, inverse, xp.ones_like(pivots[..., 0])))
    return moved.factor, moved.Q


def above_rounding(backend: Backend, s: Array, margin: float = 1) -> Array:
    """Which of the sorted singular values `s` are more than `margin` times rounding error."""
    return s > margin * _cutoff(backend, s) * s[..., :1]


def _cutoff(backend: Backend, X: Array) -> float:
    return (2 + math.sqrt(X.shape[-1])) * backend.eps(X.dtype)


def _cholesky_or(
    backend: Backend,
    X: Array,
    finish: Callable[[Array, Array, Array], T],
    fallback: Callable[[], T],
    aspect: int = _LEAST_ASPECT,
) -> T:
    """`finish(L, inverse of L, Q)` from CholeskyQR2 if that is accurate, else `fallback()`."""
    xp = backend.xp
    count, n = X.shape[-2:]
    if n < (count if X.ndim > 2 else aspect * count):
        return fallback()
    if gram_dtype(X) != X.dtype:
        return _one_pass_in_double(backend, X, finish, fallback)
    L, inverse = backend.cholesky_and_inverse(X @ adjoint(X))
    return backend.shortcut(
        lambda: xp.any(xp.isnan(L[..., -1, -1])),
        fallback,
        lambda: _verify_cholesky_qr(backend, X, L, inverse, finish, fallback),
    )


def _one_pass_in_double(
    backend: Backend,
    X: Array,
    finish: Callable[[Array, Array, Array], T],
    fallback: Callable[[], T],
) -> T:
    wide = backend.cast(X, gram_dtype(X))
    L, inverse = backend.cholesky_and_inverse(wide @ adjoint(wide))
    Q = inverse @ wide
    limits = _cutoff(backend, X[..., : X.shape[-2]]), _ORTHONORMAL * backend.eps(X.dtype)
    identity = backend.eye(X.shape[-2], wide.dtype)
    failed, *factors = _judged(L, inverse, Q, Q @ adjoint(Q), identity, *limits, dtype=X.dtype)
    return backend.cond(backend.any(failed), fallback, lambda: finish(*factors))


@fusible
def _judged(
    L: Array,
    inverse: Array,
    Q: Array,
    gram: Array,
    identity: Array,
    cutoff: float,
    skew: float,
    *,
    dtype: Any,
) -> tuple[Array, ...]:
    """Whether the rank is not full or Q is not orthonormal in `dtype`; and the factors in it."""
    backend = backend_of(L)
    xp = backend.xp
    condition = abs2(inverse) * xp.sum(abs2(L), axis=(-2, -1), keepdims=True)
    failed = xp.any(~(cutoff**2 * condition + abs2(gram - identity) / skew**2 < 1), axis=(-2, -1))
    return failed, *(backend.cast(X, dtype) for X in (L, inverse, Q))


def _verify_cholesky_qr(
    backend: Backend,
    X: Array,
    L: Array,
    inverse: Array,
    finish: Callable[[Array, Array, Array], T],
    fallback: Callable[[], T],
) -> T:
    """The rest of `_cholesky_or`, after the first factorisation."""
    xp = backend.xp
    count = X.shape[-2]
    rough = mixed(inverse, X, True)
    rough_gram = rough @ adjoint(rough)

    # Three tests on each entry, as ratios that must stay below 1. NaN fails the comparison, so a
    # failed factorisation and an overflow both fall back.
    squares, inverse_squares = abs2(L), abs2(inverse)
    lengths = squares @ xp.ones_like(squares[..., :1])
    growth = squares @ (inverse_squares @ lengths) / (_GROWTH_LIMIT**2 * lengths)
    condition = inverse_squares * (xp.ones_like(lengths.mT) @ lengths)
    skew = abs2(rough_gram - backend.eye(count, X.dtype))
    ratios = 4 * count**2 * skew + _cutoff(backend, L) ** 2 * condition + growth

    def to_first_order() -> tuple[Array, Array]:
        identity = backend.eye(count, X.dtype)
        change = xp.tril(rough_gram - identity) * (1 - identity / 2)
        return identity + change, identity - change

    def second_pass() -> T:
        L2, inverse2 = backend.shortcut(
            lambda: count > 64 and xp.sum(skew) < backend.eps(X.dtype),
            to_first_order,
            lambda: backend.cholesky_and_inverse(rough_gram),
        )
        L3, inverse3 = mixed(L, L2, True), mixed(inverse2, inverse, True)
        return finish(L3, inverse3, mixed(inverse2, rough, True))

    def refined() -> T:
        return backend.shortcut(
            lambda: xp.all(skew < (_ORTHONORMAL * backend.eps(X.dtype)) ** 2),
            lambda: finish(L, inverse, rough),
            second_pass,
        )

    return backend.cond(backend.any(~(ratios < 1)), fallback, refined)

"""The columns whose span best explains a target."""

import functools
import math

from gpucur.backends import Array
from gpucur.fused import (
    adjoint,
    as_divisor,
    at_least,
    conj,
    over_largest,
    promote,
    real_part,
    scaled_norms,
    squared_norms,
    times,
)
from gpucur.fused.triangular import mixed
from gpucur.linalg.gram import principal_block
from gpucur.linalg.span import Picks, Solved, Span
from gpucur.linalg.steering import Steering
from gpucur.matrices import Matrix, require_memory
from gpucur.selection.elimination import backward_elimination
from gpucur.selection.regression import forward_selection

#: From this many targets on, pursuit is too slow.
_MANY_TARGETS = 32
#: A squared residual is clear from this many eps, and from this share, of the terms that it sums.
_CLEAR, _CLEAR_IN_DOUBLE = 256, 1e-6


def _eliminates(n: int, count: int) -> bool:
    """Whether so many columns are kept that it is better to drop the others. That forms n x n."""
    return 4 * count >= n


def _require_room(A: Matrix, count: int, more: int = 0) -> None:
    n = A.shape[-1]
    require_memory(A, 8 * n**2 + more, f"Choosing {count:,} of {n:,} columns")


def weighted_columns(G: Matrix, weight: Array, steering: Steering | None, *, count: int) -> Array:
    """For the Gram matrix `G = A^H A`, the columns of A that best explain `A @ weight`."""
    if _eliminates(G.shape[-1], count):
        _require_room(G, count)
        return _in_order(
            backward_elimination(G.to_dense(), weight, count, True, steering), steering
        )
    overlaps = adjoint(G.premultiply(adjoint(weight)))
    lengths = at_least(real_part(G.diagonal()), 0.0)
    picks, _ = forward_selection(
        lambda indices: promote(G.rows(indices), overlaps)[0],
        lambda indices: promote(G.submatrix(indices), overlaps)[0],
        lengths,
        overlaps,
        count,
        bias=steering and steering.bias(lengths),
    )
    return _in_order(picks, steering)


def targeted_columns(
    A: Matrix, values: Array, steering: Steering | None, *, count: int, weighted: bool
) -> Picks:
    """The columns that best explain the target `values`, or if `weighted`, `A @ values`."""
    m, n = A.shape[-2:]
    values = over_largest(values)
    pursuit = not weighted and values.shape[-1] < _MANY_TARGETS
    if pursuit or not _eliminates(n, count):
        target = over_largest(A.T.premultiply(values.mT).mT) if weighted else values
        return Picks(_in_order(_forward(A, target, count, pursuit, steering), steering))
    _require_room(A, count, 2 * m * n)
    # Unit columns keep every square in range, whatever the scales.
    units = as_divisor(A.T.row_norms())
    C = A.to_dense() / units[..., None, :]
    G = adjoint(C) @ C
    target = values * units[..., None] if weighted else times(adjoint(C), values)
    picks = backward_elimination(G, target, count, weighted, steering)
    return _with_coefficients(A, G, _in_order(picks, steering))


def _in_order(picks: Array, steering: Steering | None) -> Array:
    return picks if steering is None else steering.kept_first(picks)


def _with_coefficients(A: Matrix, G: Array, indices: Array) -> Picks:
    """From the normal equations of the unit columns, if those are about as accurate as QR.

    They are where each other column keeps a clear residual, because least squares itself is then
    sensitive to the square of the condition number.
    """
    backend = A.backend
    units = as_divisor(A.T.row_norms())
    xp = backend.xp
    eps = backend.eps(G.dtype)

    @functools.cache
    def solved() -> tuple[Array, Array]:
        inverse = backend.cholesky_and_inverse(principal_block(G, indices))[1]
        half = mixed(inverse, backend.take_rows(G, indices), True)
        X = adjoint(inverse) @ half
        lengths = real_part(backend.diagonal(G))
        left = backend.put(lengths - squared_norms(half, -2), indices, math.inf)
        clear = left >= max(_CLEAR * eps, _CLEAR_IN_DOUBLE) * (lengths + squared_norms(X, -2))
        resolved = eps * xp.sum(squared_norms(inverse, -2), axis=-1) < 0.1
        X = X * units[..., None, :] / backend.take(units, indices)[..., None]
        return xp.all(clear) & xp.all(resolved), X

    return backend.shortcut(
        lambda: solved()[0],
        lambda: Solved(indices, A.T.rows(indices), solved()[1]),
        lambda: Picks(indices),
    )


def _forward(
    A: Matrix, target: Array, count: int, pursuit: bool, steering: Steering | None
) -> Array:
    """Forward selection, on unit columns.

    With `pursuit`, it is the best of that and orthogonal matching pursuit, on A and on its unit
    columns. The first nearly always wins. The others share a pass over A for each column.
    """
    backend = A.backend
    xp = backend.xp
    norms = A.T.row_norms()
    lengths = backend.cast(norms > 0, norms.dtype)
    units = as_divisor(norms)
    overlaps = adjoint(A.premultiply(adjoint(target))) / units[..., None]

    def columns(indices: Array) -> Array:
        return A.T.rows(indices) / backend.take(units, indices)[..., None]

    def gram_rows(indices: Array) -> Array:
        return promote(A.premultiply(conj(columns(indices))) / units[..., None, :], overlaps)[0]

    def gram_block(indices: Array) -> Array:
        C = columns(indices)
        return promote(conj(C) @ C.mT, overlaps)[0]

    def residual(indices: Array) -> Array:
        Q = Span.of(A, indices).projector()
        return scaled_norms(scaled_norms(target - times(adjoint(Q), times(Q, target)), -1), -1)

    def paired(X: Array, axis: int) -> Array:
        return xp.stack([X, X], axis=axis)

    shares = at_least((norms / xp.max(units, axis=-1, keepdims=True)) ** 2, 1e-30)
    bias = steering and steering.bias(lengths)
    best = forward_selection(gram_rows, gram_block, lengths, overlaps, count, bias=bias)[0]
    if not pursuit:
        return best
    pursuits = forward_selection(
        lambda one: gram_rows(one[..., 0])[..., None, :],
        lambda one: backend.diagonal(gram_block(one[..., 0]))[..., None, None],
        paired(lengths, -2),
        paired(overlaps, -3),
        count,
        xp.stack([shares, xp.ones_like(shares)], axis=-2),
        None if bias is None else paired(bias, -2),
    )[0]
    choices = xp.stack([best, *xp.unstack(pursuits, axis=-2)], axis=-2)
    residuals = xp.stack([residual(choice) for choice in xp.unstack(choices, axis=-2)], axis=-1)
    return backend.take_rows(choices, xp.argmin(residuals, axis=-1, keepdims=True))[..., 0, :]

"""Scales for a matrix in which some rows or columns hide the others in their rounding error.

The large ones are brought down, and the smallest up, until they are a factor W from the ordinary
ones. The small then err by `eps W` of their own size. If the rank leaves a share `rho` of a matrix
with equal norms unexplained, the large err by `rho / W^2`. So W is `sqrt(rho / eps)`: 1 if the rank
suffices for all, and large if the large ones have to come first.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from gpucur.backends import Array, Backend, backend_of
from gpucur.fused import (
    as_divisor,
    at_least,
    at_most,
    lu_pivots,
    over_largest,
    reduced_svd,
    scaled_norms,
    vector_norms,
)
from gpucur.linalg.sketches import fixed_probes
from gpucur.matrices import Matrix, exact_norms
from gpucur.matrices.scaled import scaled

#: Within this many eps of the whole matrix's norm, a selector cannot see clearly.
DIM = 1000
#: Rows of a sketch that measure norms, and those beyond the rank that measure `rho`.
_PROBES, _SPARE = 8, 4


class Balance(NamedTuple):
    """`diag(down) @ A @ diag(across)`. They are powers of two, so A's entries are not rounded."""

    down: Array
    across: Array
    #: That matrix's row norms, and its column norms; None if they were not measured.
    norms: tuple[Array, Array] | None = None

    def of(self, A: Matrix) -> Matrix:
        view = scaled(A, self.down, self.across)
        return view.changed(norms=dict(zip((False, True), self.norms or (), strict=False)))


def balance_of(A: Matrix, count: int, equalise: bool = True) -> Balance:
    """For choosing `count` columns or rows. Unless it may `equalise`, W is as large as can be."""
    norms = A.row_norms(), A.T.row_norms()
    return A.backend.run(_by_sketches, A.backend.constant(A), norms, count=count, equalise=equalise)


def balance_of_cross(A: Matrix, count: int) -> Balance:
    """From `count` columns and twice as many rows. Only a few large ones are brought down."""
    return A.backend.run(_by_pivots, A.backend.constant(A), count=min(count, *A.shape[-2:]))


def _by_sketches(A: Matrix, norms: tuple[Array, Array], *, count: int, equalise: bool) -> Balance:
    backend, (m, n), eps = A.backend, A.shape[-2:], A.backend.eps(A.dtype)
    xp, needed = backend.xp, widely_spread(norms[0]) | widely_spread(norms[1])

    def measure() -> Balance:
        size = max(count + _SPARE, _PROBES)
        left, right = (fixed_probes(backend, *x, norms[0].dtype) for x in ((size, m), (_PROBES, n)))

        def mix(side: Matrix, G: Array, weights: Array) -> Array:
            return side.premultiply(backend.cast(G * weights[..., None, :], A.dtype))

        sizes = _sizes(lambda w: mix(A, left[:_PROBES, :], w), lambda w: mix(A.T, right, w), *norms)
        rho = xp.ones_like(sizes[0][..., :1])
        if equalise:
            Y = mix(A, left, _inverse(sizes[0])) * _inverse(sizes[1])[..., None, :]
            s = reduced_svd(over_largest(Y))[1]
            tail = xp.sum(s[..., count:], axis=-1, keepdims=True) / as_divisor(s[..., :1])
            rho = at_most(at_least(tail, eps), 1.0)
        lead = xp.sqrt(rho / eps)
        scales = _scales(sizes, count, lead, xp.maximum(lead, rho / (DIM * eps)))
        down, across = (xp.where(needed[..., None], x, 1.0) for x in scales)
        view = scaled(A, down, across)
        return Balance(down, across, (view.measure_rows(), view.T.measure_rows()))

    return backend.cond(
        backend.any(needed),
        measure,
        lambda: Balance(xp.ones_like(norms[0]), xp.ones_like(norms[1]), norms),
    )


def _by_pivots(A: Matrix, *, count: int) -> Balance:
    backend, (*batch, m, n) = A.backend, A.shape
    xp, real = backend.xp, backend.real_dtype(A.dtype)
    columns = lu_pivots(
        A.rows(xp.broadcast_to(backend.arange(count) * (m // count), (*batch, count)))
    )
    C = A.T.rows(columns)
    R = A.rows(rows := lu_pivots(C))
    sizes = _sizes(
        lambda weights: R * backend.take(weights, rows)[..., None],
        lambda weights: C * backend.take(weights, columns)[..., None],
        *(backend.zeros((*batch, size), real) + 1 for size in (m, n)),
    )
    return Balance(*_scales(sizes, count, cross_lead(A), math.inf))


def cross_lead(A: Matrix) -> float:
    """W, where `rho` is not known."""
    return float(A.backend.eps(A.dtype) ** -0.25)


def _sizes(
    mix_rows: Callable[[Array], Array],
    mix_columns: Callable[[Array], Array],
    down: Array,
    across: Array,
) -> tuple[Array, Array]:
    """Each row's and column's size, once the other side's have been made equal."""

    def one_round(_: Any, sizes: tuple[Array, Array]) -> tuple[Array, Array]:
        across = scaled_norms(mix_rows(_inverse(sizes[0])), -2)
        return scaled_norms(mix_columns(_inverse(across)), -2), across

    return backend_of(down).loop(0, 2, one_round, (down, across))


def _inverse(sizes: Array) -> Array:
    """1 for the largest."""
    xp = backend_of(sizes).xp
    shares = as_divisor(sizes / as_divisor(xp.max(sizes, axis=-1, keepdims=True)))
    return 1 / at_least(shares, float(xp.finfo(sizes.dtype).smallest_normal) ** 0.5)


def _scales(sizes: tuple[Array, Array], count: int, lead: Any, lag: Any) -> list[Array]:
    """At most `lead` times the ordinary ones together, and at least one of those over `lag`."""
    backend = backend_of(sizes[0])
    xp, (m, n) = backend.xp, (x.shape[-1] for x in sizes)
    both = _stack(backend, sizes)
    shares = xp.where(both > 0, 1 / _inverse(both), 0.0)
    # Fewer than `count` large ones can all be kept, so the next counts as ordinary.
    ranked = backend.take(shares, backend.largest(shares, min(count, max(m, n))))
    ordinary = xp.min(xp.where(ranked > 0, ranked, 1.0), axis=-1, keepdims=True)
    rest = at_most(shares / ordinary, 1.0)
    total = ordinary * xp.sqrt(at_least(xp.sum(rest * rest, axis=-1, keepdims=True), 1.0))
    lead, lag = (x if isinstance(x, float) else x[..., None] for x in (lead, lag))
    # Where a large row meets a large column, the two leads multiply.
    cap = total * lead ** xp.where(
        xp.all(total < 0.25, axis=-2, keepdims=True), 0.5, xp.ones_like(total)
    )
    shares = xp.where(shares > 0, shares, ordinary)
    factors = xp.minimum(xp.maximum(shares, ordinary / lag), cap) / shares / at_most(cap, 1.0)
    powers = 2.0 ** xp.round(xp.log2(factors))
    return [powers[..., 0, :m], powers[..., 1, :n]]


def _stack(backend: Backend, sides: tuple[Array, Array]) -> Array:
    """Both, padded with zeros, which count for nothing. It halves JAX's program."""
    length = max(side.shape[-1] for side in sides)
    zeros = backend.zeros((*sides[0].shape[:-1], length), sides[0].dtype)
    padded = [backend.xp.concat([x, zeros[..., : length - x.shape[-1]]], axis=-1) for x in sides]
    return backend.xp.stack(padded, axis=-2)


def looks_lopsided(A: Matrix) -> bool:
    """From the norms that are known, with no new pass. The longest rows stand in for the rest."""
    if not A.norms or not exact_norms(A):
        return False
    A = A if A.transposed in A.norms else A.T
    return bool(A.backend.run(_any_widely_spread, A.backend.constant(A)))


def _any_widely_spread(A: Matrix) -> Array:
    backend, down = A.backend, A.row_norms()
    xp = backend.xp
    if len(A.norms) == 2:
        across = A.T.row_norms()
    else:
        across = vector_norms(A.rows(backend.largest(down, min(4, A.shape[-2]))), -2)

    return xp.any(widely_spread(down) | widely_spread(across))


def widely_spread(sizes: Array) -> Array:
    """Whether some of these, though not zero, keep under half their digits beside the largest."""
    backend = backend_of(sizes)
    least = backend.eps(sizes.dtype) ** 0.5 * backend.xp.max(sizes, axis=-1, keepdims=True)
    return backend.xp.any((sizes > 0) & (sizes < least), axis=-1)


def balanced_view(A: Matrix, count: int) -> Matrix:
    """`A`; or if needed, a view in which all but the largest and smallest keep their ratios."""
    if A.backend.is_traced(A.norm()) or looks_lopsided(A):
        return balance_of(A, count, equalise=False).of(A)
    return A

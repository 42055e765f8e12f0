"""Scales for a matrix in which a few huge rows or columns hide the others in their rounding error.

The huge ones are brought down until they are a factor W from the ordinary ones, which then err by
`eps W` of their own size. If the rank leaves a share `rho` of a matrix with equal norms
unexplained, the huge err by `rho / W^2`. So W is about `sqrt(rho / eps)`: small if the rank
suffices for all, and large if the huge ones have to come first.

Nothing is lifted, since a tiny line cannot be told from the tail of a smooth field. For the same
reason, large lines count as huge only if a choice is sure to span them all by themselves. One that
leant on ordinary lines would get coefficients as large as its lead.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from gpucur.backends import Array, Backend, backend_of
from gpucur.fused import (
    as_divisor,
    at_least,
    at_most,
    fusible,
    householder_lq,
    lu_pivots,
    reduced_svd,
    scaled_norms,
    vector_norms,
)
from gpucur.linalg.sketches import fixed_probes
from gpucur.matrices import Matrix, exact_norms
from gpucur.matrices.scaled import scaled

#: Within this many eps of the whole matrix's norm, a selector cannot see clearly.
DIM = 1000
#: Rows of a sketch beyond the rank, which measure `rho`.
_SPARE = 8
#: The least W, at which huge lines are still chosen first.
_LEAST_LEAD = 8.0
#: A line is new if this share of it lies outside the larger ones, and a copy if so few eps do.
_NEW, _COPY = 0.01, 30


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
    """From `count` columns and twice as many rows. It reads nothing else."""
    return A.backend.run(_by_pivots, A.backend.constant(A), count=min(count, *A.shape[-2:]))


def _by_sketches(A: Matrix, norms: tuple[Array, Array], *, count: int, equalise: bool) -> Balance:
    backend = A.backend
    m, n = A.shape[-2:]
    eps = A.backend.eps(A.dtype)
    xp = backend.xp
    needed = _has_giants(_stack(backend, norms), count)

    def measure() -> Balance:
        left, right = (fixed_probes(backend, count + _SPARE, x, norms[0].dtype) for x in (m, n))

        def mix(side: Matrix, G: Array, weights: Array) -> Array:
            return side.premultiply(backend.cast(G * weights[..., None, :], A.dtype))

        sizes, mixtures = _sizes(
            partial(mix, A, left), partial(mix, A.T, right), count + _SPARE, A.dtype, *norms
        )
        rho = xp.ones_like(sizes[0][..., :1])
        if equalise:
            s = reduced_svd(mixtures[1] / as_divisor(sizes[1])[..., None, :])[1]
            tail = xp.sum(s[..., count:], axis=-1, keepdims=True) / as_divisor(s[..., :1])
            rho = at_most(at_least(tail, _LEAST_LEAD**2 * eps), 1.0)
        scales = _scales(sizes, mixtures, count, xp.sqrt(rho / eps)[..., None])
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
    xp = backend.xp
    real = backend.real_dtype(A.dtype)
    columns = lu_pivots(
        A.rows(xp.broadcast_to(backend.arange(count) * (m // count), (*batch, count)))
    )
    C = A.T.rows(columns)
    R = A.rows(rows := lu_pivots(C))
    sizes, mixtures = _sizes(
        lambda weights: R * backend.take(weights, rows)[..., None],
        lambda weights: C * backend.take(weights, columns)[..., None],
        count,
        A.dtype,
        *(backend.zeros((*batch, size), real) + 1 for size in (m, n)),
    )
    return Balance(*_scales(sizes, mixtures, count, cross_lead(A)))


def cross_lead(A: Matrix) -> float:
    """W, where `rho` is not known."""
    return float(A.backend.eps(A.dtype) ** -0.25)


def _sizes(
    mix_rows: Callable[[Array], Array],
    mix_columns: Callable[[Array], Array],
    depth: int,
    dtype: Any,
    *sizes: Array,
) -> Any:
    """Each row's and column's size, once the other side's are equal; and the mixtures that tell.

    Each function gives `depth` mixtures of one side's lines, with the weights that it is passed.
    """
    backend = backend_of(sizes[0])

    def one_round(_: Any, state: Any) -> Any:
        of_rows = mix_rows(_inverse(state[0][0]))
        across = scaled_norms(of_rows, -2)
        of_columns = mix_columns(_inverse(across))
        return (scaled_norms(of_columns, -2), across), (of_columns, of_rows)

    unknown = tuple(backend.zeros((*x.shape[:-1], depth, x.shape[-1]), dtype) for x in sizes)
    return backend.loop(0, 2, one_round, (sizes, unknown))


def _inverse(sizes: Array) -> Array:
    """1 for the largest."""
    xp = backend_of(sizes).xp
    shares = as_divisor(sizes / as_divisor(xp.max(sizes, axis=-1, keepdims=True)))
    return 1 / at_least(shares, float(xp.finfo(sizes.dtype).smallest_normal) ** 0.5)


def _scales(
    sizes: tuple[Array, Array], mixtures: tuple[Array, Array], count: int, lead: Any
) -> list[Array]:
    """What leaves the huge lines at most `lead` times as long as the ordinary ones together."""
    backend = backend_of(sizes[0])
    xp = backend.xp
    m, n = (x.shape[-1] for x in sizes)
    both = _stack(backend, sizes)
    shares = both / as_divisor(xp.max(both, axis=-1, keepdims=True))
    top = backend.largest(both, min(count, max(m, n)))
    lines = backend.take_columns(_stack(backend, mixtures, axis=-3), top)
    ordinary = _ordinary(backend.take(shares, top), lines)
    rest = at_most(shares / ordinary, 1.0)
    total = ordinary * xp.sqrt(at_least(xp.sum(rest * rest, axis=-1, keepdims=True), 1.0))
    # Where a huge row meets a huge column, the two leads multiply.
    crossed = xp.all(total < 0.25, axis=-2, keepdims=True)
    cap = at_most(total * lead ** xp.where(crossed, 0.5, xp.ones_like(total)), 1.0)
    powers = 2.0 ** xp.round(-xp.log2(xp.maximum(shares, cap)))
    return [powers[..., 0, :m], powers[..., 1, :n]]


def _ordinary(ranked: Array, lines: Array) -> Array:
    """The size of the first that is not huge, among the largest `lines`, whose first has size one.

    Lines that are each new will all be chosen. Copies of them do no harm either, but only a wide
    gap below a group of like sizes tells those from the rows of a smooth field.
    """
    backend = backend_of(ranked)
    xp = backend.xp
    eps = backend.eps(ranked.dtype)
    places = backend.arange(ranked.shape[-1])
    unit = lines / as_divisor(scaled_norms(lines, -1))[..., None]
    novelty = xp.abs(backend.diagonal(householder_lq(unit)[0]))

    def none_before(flags: Array) -> Array:
        return ~xp.any(flags[..., None, :] & (places < places[:, None]), axis=-1)

    before = xp.roll(ranked, 1, axis=-1)
    gap = (ranked < eps**0.5 * before) & (before > eps**0.5)
    blurred = (novelty < _NEW) & (novelty > _COPY * eps)
    follows = none_before(novelty < _NEW) | (gap & none_before(blurred))
    least = float(xp.finfo(ranked.dtype).smallest_normal) ** 0.5
    return xp.min(xp.where(follows & (ranked > least), ranked, 1.0), axis=-1, keepdims=True)


def _stack(backend: Backend, sides: tuple[Array, Array], axis: int = -2) -> Array:
    """Both, padded with zeros, which count for nothing. It halves JAX's program."""
    length = max(side.shape[-1] for side in sides)
    zeros = backend.zeros((*sides[0].shape[:-1], length), sides[0].dtype)
    padded = [backend.xp.concat([x, zeros[..., : length - x.shape[-1]]], axis=-1) for x in sides]
    return backend.xp.stack(padded, axis=axis)


def looks_lopsided(A: Matrix, count: int) -> bool:
    """From the norms that are known, with no new pass. The longest rows stand in for the rest."""
    if not exact_norms(A):
        return False
    A = A if A.transposed in A.norms or not A.norms else A.T
    A.row_norms()
    return bool(A.backend.run(_looks_lopsided, A.backend.constant(A), count=count))


def _looks_lopsided(A: Matrix, *, count: int) -> Array:
    backend = A.backend
    down = A.row_norms()
    if len(A.norms) == 2:
        across = A.T.row_norms()
    else:
        across = vector_norms(A.rows(backend.largest(down, min(4, A.shape[-2]))), -2)
    return backend.xp.any(_has_giants(_stack(backend, (down, across)), count))


def _has_giants(sizes: Array, count: int) -> Array:
    """Whether the `count` largest on either side are `widely_spread`."""
    backend = backend_of(sizes)
    top = backend.take(sizes, backend.largest(sizes, min(count, sizes.shape[-1])))
    return backend.xp.any(widely_spread(top), axis=-1)


@fusible
def widely_spread(sizes: Array) -> Array:
    """Whether some of these, though not zero, keep under half their digits beside the largest."""
    backend = backend_of(sizes)
    least = backend.eps(sizes.dtype) ** 0.5 * backend.xp.max(sizes, axis=-1, keepdims=True)
    return backend.xp.any((sizes > 0) & (sizes < least), axis=-1)


def balanced_view(A: Matrix, count: int) -> Matrix:
    """`A`; or if needed, a view in which all but the huge lines keep their ratios."""
    if A.backend.is_traced(A.norm()) or looks_lopsided(A, count):
        return balance_of(A, count, equalise=False).of(A)
    return A

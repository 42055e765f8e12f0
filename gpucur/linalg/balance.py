"""Matrices in which some rows or columns are so large that the others are below their rounding.

Selection then runs on a balanced view, in which the large ones still lead but the others can be
seen. The factors are those of the matrix itself, in bases that are accurate for each row's and
column's own size.
"""

import math
from dataclasses import dataclass, replace
from typing import cast

from gpucur.backends import Array, PyTree, backend_of
from gpucur.fused import as_divisor, at_least, at_most, scaled_norms, vector_norms
from gpucur.linalg.graded import graded_basis
from gpucur.linalg.orthogonal import RowBasis
from gpucur.linalg.span import Picks, Span
from gpucur.matrices import Matrix, exact_norms
from gpucur.matrices.scaled import scaled

#: Within this many eps of the whole matrix's norm, a selector no longer sees clearly.
DIM = 1000
_MOST_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Balance(PyTree):
    A: Matrix
    #: What to select on: `diag(down) @ A @ diag(across)`.
    view: Matrix
    down: Array
    across: Array
    #: If not, the view is the matrix itself, and the usual bases serve.
    needed: Array

    @staticmethod
    def of(A: Matrix, count: int) -> "Balance":
        """For a choice of `count` columns or rows."""
        norms = A.row_norms(), A.T.row_norms()
        return A.backend.run(_balanced, A.backend.constant(A), *norms, count=count)

    @property
    def T(self) -> "Balance":
        return Balance(self.A.T, self.view.T, self.across, self.down, self.needed)

    def restored(self, picks: Picks) -> Picks:
        """Columns of the view, as columns of the matrix."""
        A, backend = self.A, self.A.backend
        own = self.view.row_norms() / as_divisor(self.view.norm())[..., None] / self.down
        bare = replace(picks.bare(), row_sizes=backend.xp.where(self.needed, own, 1.0))
        if not isinstance(picks, Span):
            return bare

        kept = replace(picks, row_sizes=bare.row_sizes)

        def again() -> Span:
            vectors = A.T.rows(picks.indices)
            basis = RowBasis(*graded_basis(backend, vectors, own))
            span = replace(kept, vectors=vectors, basis=basis, coordinates=None)
            return span if kept.coordinates is None else span.projected(A)

        return backend.cond(self.needed, again, lambda: kept)


def balanced_view(A: Matrix, count: int) -> Matrix:
    """`A`, or the view if it is needed."""
    if A.backend.is_traced(A.norm()) or looks_lopsided(A):
        balance = Balance.of(A, count)
        return scaled(A, balance.down, balance.across).changed(norms=balance.view.norms)
    return A


def equalising(A: Matrix) -> tuple[Array, Array]:
    """Powers of two that bring the rows, and the columns, to about equal norms."""
    # Both sides at once, by halves, so that a symmetric matrix stays so. Then each in full.
    down, across = _inverse(A.row_norms() ** 0.5), _inverse(A.T.row_norms() ** 0.5)
    for _ in range(2):
        down = _inverse(scaled(A, down, across).row_norms() / down)
        across = _inverse(scaled(A, down, across).T.row_norms() / across)
    return down, across


def one_sided(A: Matrix) -> list[tuple[Array, Array]]:
    """Like `equalising`, for the rows alone and for the columns alone."""
    down, across = _inverse(A.row_norms()), _inverse(A.T.row_norms())
    return [(down, across**0), (down**0, across)]


def _inverse(norms: Array) -> Array:
    xp = backend_of(norms).xp
    most = -math.log2(xp.finfo(norms.dtype).smallest_normal) // 2
    shares = as_divisor(norms / as_divisor(xp.max(norms, axis=-1, keepdims=True)))
    return 2.0 ** at_most(xp.round(-xp.log2(shares)), most)


def looks_lopsided(A: Matrix) -> bool:
    """From the norms that are known, with no new pass. The longest rows stand in for the rest."""
    if not A.norms or not exact_norms(A):
        return False
    A = A if A.transposed in A.norms else A.T
    return bool(A.backend.run(_lopsided, A.backend.constant(A)))


def _lopsided(A: Matrix) -> Array:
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


def _balanced(A: Matrix, down: Array, across: Array, *, count: int) -> Balance:
    """A large row hides how the columns differ, and the reverse, so it may take a few rounds."""
    backend = A.backend
    xp = backend.xp

    needed = backend.any(widely_spread(down) | widely_spread(across))

    def one_round(state: tuple[Array, ...]) -> tuple[Array, ...]:
        rounds, down, across, *norms, _ = state
        changes = [_weights(side, count) for side in norms]
        least = [xp.min(change, axis=-1, keepdims=True) for change in changes]
        # One side at a time: a single large entry would otherwise be scaled down twice.
        down = down * xp.where(least[0] <= least[1], changes[0], 1.0)
        across = across * xp.where(least[0] <= least[1], 1.0, changes[1])
        view, again = scaled(A, down, across), (xp.minimum(*least) < 0.5) & (rounds < _MOST_ROUNDS)
        return (
            rounds + 1,
            down,
            across,
            view.measure_rows(),
            view.T.measure_rows(),
            backend.any(again),
        )

    start = backend.asarray(1), xp.ones_like(down), xp.ones_like(across), down, across, needed
    end = backend.while_loop(lambda state: state[-1], one_round, cast(tuple[Array, ...], start))
    view = scaled(A, end[1], end[2]).changed(norms={False: end[3], True: end[4]})
    return Balance(A, view, end[1], end[2], needed)


def _weights(norms: Array, count: int) -> Array:
    """What to multiply vectors of these norms by, at most 1."""
    backend = backend_of(norms)
    xp, eps = backend.xp, backend.eps(norms.dtype)

    def total(below: Array) -> Array:
        return scaled_norms(xp.where(norms <= below, norms, 0.0), -1)[..., None]

    # Fewer than `count` large ones can all be kept, and need only stay well ahead of the rest.
    ordinary = backend.take(norms, backend.largest(norms, min(count, norms.shape[-1]))[..., -1:])
    least = xp.min(xp.where(norms > 0, norms, math.inf), axis=-1, keepdims=True)
    cap = total(xp.maximum(ordinary, least)) / math.sqrt(eps)
    weights = xp.where(norms > cap, cap / as_divisor(norms), 1.0)
    # More of them may still be of low rank. The rest are lifted just clear of their rounding.
    dim = DIM * eps * scaled_norms(norms * weights, -1)[..., None]
    share = total(dim) / as_divisor(dim)
    weights = xp.where((norms > dim) & (share > 0) & (share < 0.1), weights * share, weights)
    return at_least(weights, float(xp.finfo(norms.dtype).smallest_normal) ** 0.5)

"""Matrices in which some rows or columns are so large that the others are below their rounding.

Selection then runs on a balanced view, in which the large ones still lead but the others can be
seen. The factors are those of the matrix itself, in bases that are accurate for each row's and
column's own size.
"""

import math
from dataclasses import dataclass, replace

from gpucur.backends import Array, PyTree, backend_of
from gpucur.fused import as_divisor, at_least, at_most, vector_norms
from gpucur.linalg.graded import graded_basis
from gpucur.linalg.orthogonal import RowBasis
from gpucur.linalg.span import Picks, Span
from gpucur.matrices import Matrix, exact_norms
from gpucur.matrices.scaled import scaled

#: Within this many eps of the whole matrix's norm, a selector cannot see clearly.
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
    backend, (m, n) = A.backend, A.shape[-2:]
    xp, norms = backend.xp, _stacked(down, across)
    needed = backend.any(widely_spread(norms))

    def one_round(state: tuple[Array, ...]) -> tuple[Array, ...]:
        rounds, weights, norms, _ = state
        changes = _weights(norms, count)
        least = xp.min(changes, axis=-1, keepdims=True)
        # One side at a time: a single large entry would otherwise be scaled down twice.
        turn = xp.argmin(least, axis=-2, keepdims=True) == backend.arange(2)[:, None]
        weights = weights * xp.where(turn, changes, 1.0)
        view = scaled(A, weights[..., 0, :m], weights[..., 1, :n])
        norms = _stacked(view.measure_rows(), view.T.measure_rows())
        return rounds + 1, weights, norms, backend.any(least < 0.5) & (rounds < _MOST_ROUNDS)

    start: tuple[Array, ...] = backend.asarray(1), xp.ones_like(norms), norms, needed
    _, weights, norms, _ = backend.while_loop(lambda state: state[-1], one_round, start)
    down, across = weights[..., 0, :m], weights[..., 1, :n]
    view = scaled(A, down, across).changed(
        norms={False: norms[..., 0, :m], True: norms[..., 1, :n]}
    )
    return Balance(A, view, down, across, needed)


def _stacked(*sides: Array) -> Array:
    """Both sides' norms, padded with zeros, which count for nothing. It halves JAX's program."""
    backend, length = backend_of(sides[0]), max(side.shape[-1] for side in sides)
    zeros = backend.zeros((*sides[0].shape[:-1], length), sides[0].dtype)
    padded = [backend.xp.concat([x, zeros[..., : length - x.shape[-1]]], axis=-1) for x in sides]
    return backend.xp.stack(padded, axis=-2)


def _weights(norms: Array, count: int) -> Array:
    """What to multiply vectors of these norms by, at most 1."""
    backend = backend_of(norms)
    xp, eps = backend.xp, backend.eps(norms.dtype)
    tiny = float(xp.finfo(norms.dtype).smallest_normal) ** 0.5

    def total(sizes: Array, bound: Array) -> Array:
        """The norm of the sizes that are within `bound`, as a multiple of it."""
        shares = xp.where((sizes > 0) & (sizes <= bound), at_least(sizes / bound, 2 * tiny), 0.0)
        return xp.sqrt(xp.sum(shares * shares, axis=-1, keepdims=True))

    # Fewer than `count` large ones can all be kept, and need only stay well ahead of the rest.
    ranked = backend.take(norms, backend.largest(norms, min(count, norms.shape[-1])))
    ordinary = xp.min(xp.where(ranked > 0, ranked, ranked[..., :1]), axis=-1, keepdims=True)
    cap = ordinary * total(norms, ordinary) / math.sqrt(eps)
    weights = xp.where(norms > cap, cap / as_divisor(norms), 1.0)
    # More of them may still be of low rank. The rest are lifted just clear of their rounding.
    top = xp.minimum(ranked[..., :1], cap)
    dim = DIM * eps * top * total(xp.minimum(norms, cap), top)
    share = total(norms, dim)
    weights = xp.where((norms > dim) & (share > 0) & (share < 0.1), weights * share, weights)
    return at_least(weights, tiny)

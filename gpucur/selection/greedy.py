"""The default selector: greedy steps on a whitened sketch. docs/selectors.md gives the reasons."""

from dataclasses import dataclass
from typing import Any

from gpucur.backends import Array, Backend, Random
from gpucur.linalg.singular import rough_basis, rough_svd
from gpucur.linalg.sketches import row_space_sketch
from gpucur.linalg.span import Span
from gpucur.matrices import Matrix
from gpucur.selection.backward import by_importance
from gpucur.selection.forward import Candidates, forward_steps
from gpucur.selection.protocol import Selector

#: Squared singular values are capped, softly, at this share of the best squared error.
_RIDGE_SHARE = 0.15
#: Rows of the sketch that measures a residual too small for a difference of squares to show.
_PROBES = 24
#: Entries from which a pass in single precision repays the conversion.
_LARGE = 2**22


@dataclass(frozen=True)
class Greedy(Selector):
    """Take the columns that lower the Frobenius error most, then rows that suit them.

    It picks a few too many on a sketch, and drops the least useful by their exact effect.
    """

    compilable = True
    prunable = True

    def columns(self, A: Matrix, count: int, random: Random) -> Span:
        backend = A.backend
        limit = min(A.shape[-2:])
        size = min(count + max(8 if count <= 8 else 12, count // 5), limit)
        scale = _scale(A)
        if size < A.shape[-2]:
            Q = rough_basis(backend, row_space_sketch(A.T, size, random) / scale)
            Y, outside = _projected(A, Q, random)
        else:
            Y = A.to_dense() / scale
            outside = backend.xp.zeros_like(backend.real(Y[..., 0, :]))
        _, s, W, V = rough_svd(backend, Y)
        candidates, error = _whitened(backend, s[..., None] * W, V, s, outside, count)
        pool_size = min(count + 4 + count // 12, limit)
        pool = Span.of(A, forward_steps(backend, candidates, pool_size, True, random)).projected(A)
        if pool_size == count:
            return pool
        order = by_importance(
            backend, pool.basis.factor / scale, pool.coordinates / scale, error, pool_size - count
        )
        return pool.subset(order[..., :count])

    def rows(self, A: Matrix, columns: Span, count: int, random: Random) -> Array:
        # The error is |A - Pc A|^2 + |Pc A - Pc A Pr|^2, so the rows need only span Pc A.
        backend = A.backend
        scale = _scale(A)
        _, s, W, Q = rough_svd(backend, columns.projected(A).coordinates / scale)
        Y, outside = backend.shortcut(
            lambda: _single_suffices(A, s),
            lambda: _projected(A.T, Q, random, single=True),
            lambda: _projected(A.T, Q, random),
        )
        candidates, _ = _whitened(backend, backend.conj(W), Y, s, outside, count)
        return forward_steps(backend, candidates, count, False, random)

    def both(self, A: Matrix, n_cols: int, n_rows: int, random: Random) -> tuple[Any, Any]:
        # It is more accurate to begin with a side that is short. Otherwise the rows go first,
        # because their sparse sketch reads a row-major array in order.
        m, n = A.shape[-2:]
        if m >= 3 * n and n < 32 * n_cols:
            return super().both(A, n_cols, n_rows, random)
        rows = self.columns(A.T, n_rows, random)
        return self.rows(A.T, rows, n_cols, random), rows


def _scale(A: Matrix) -> Array:
    return A.backend.nonzero(A.norm())[..., None, None]


def _whitened(
    backend: Backend, T: Array, Y: Array, s: Array, outside: Array, count: int
) -> tuple[Candidates, Array]:
    """The candidates, and an estimate of the best relative error at rank `count`.

    `T @ Y` holds the columns of `A / |A|` on the target's principal axes, and `s` the target's
    singular values.
    """
    xp = backend.xp
    tail = xp.sum(outside, axis=-1, keepdims=True) + (4 * backend.eps(Y.dtype)) ** 2
    tail = tail + xp.sum(s[..., min(count, s.shape[-1] - 1) :] ** 2, axis=-1, keepdims=True)
    ridge = _RIDGE_SHARE * tail
    shrink = 1 / xp.sqrt(ridge + s**2)
    candidates = Candidates(
        backend.cast((T * shrink[..., None]) @ Y, backend.single_dtype(Y.dtype)),
        backend.cast((s * shrink) ** 2, xp.float32),
        backend.cast(outside / ridge, xp.float32),
    )
    return candidates, xp.sqrt(tail[..., 0])


def _single_suffices(A: Matrix, s: Array) -> Array:
    """Whether A is large and in double precision, while all that matters to a choice is not."""
    backend = A.backend
    if A.dtype == backend.single_dtype(A.dtype) or A.shape[-2] * A.shape[-1] < _LARGE:
        return False
    norm = A.norm()
    return backend.xp.all((s[..., -1] > 1e-3) & (norm > 1e-8) & (norm < 1e8))


def _projected(A: Matrix, Q: Array, random: Random, single: bool = False) -> tuple[Array, Array]:
    """The columns of `A / |A|` in the basis of the rows of `Q`, and their energies outside it."""
    backend = A.backend
    xp = backend.xp
    scale = _scale(A)
    if single:
        Y, squares = A.premultiply_in_single(backend.conj(Q))
        energy = squares / scale[..., 0] ** 2
    else:
        Y, energy = A.premultiply(backend.conj(Q)), (A.T.row_norms() / scale[..., 0]) ** 2
    eps = backend.eps(Y.dtype)
    Y = Y / scale
    difference = energy * (1 - 16 * eps) - backend.squared_norms(Y, -2)
    difference = xp.where(difference > 0, difference, 0.0)
    visible = xp.sum(difference, axis=-1, keepdims=True) > 1000 * eps
    stream = random.branch(0)

    def sketched() -> Array:
        G = backend.cast(stream.normal((_PROBES, A.shape[-2]), energy.dtype), A.dtype)
        residual = A.premultiply(G) / scale - (G @ Q.mT) @ Y
        return xp.where(visible, difference, backend.squared_norms(residual, -2) / _PROBES)

    return Y, backend.cond(xp.all(visible), lambda: difference, sketched)

"""The default selector: greedy steps on a whitened sketch. docs/selectors.md gives the reasons."""

from dataclasses import dataclass
from typing import Any

from gpucur.backends import Array, Backend, Random, backend_of
from gpucur.fused import abs2, as_divisor, real_part, squared_norms
from gpucur.linalg.projection import projected
from gpucur.linalg.singular import after_mixing, rough_basis, rough_svd
from gpucur.linalg.sketches import row_space_sketch
from gpucur.linalg.span import Picks, Span
from gpucur.matrices import Matrix
from gpucur.selection.greedy.backward import by_importance
from gpucur.selection.greedy.forward import Candidates, forward_steps
from gpucur.selection.protocol import Selector

#: Squared singular values are capped, softly, at this share of the best squared error.
_RIDGE_SHARE = 0.15


@dataclass(frozen=True)
class Greedy(Selector):
    """Take the columns that lower the Frobenius error most, then rows that suit them.

    It picks a few too many on a sketch, and drops the least useful by their exact effect.
    """

    compilable = True
    may_rescale = True
    prunable = True

    def workspace(self, m: int, n: int, count: int) -> int:
        return count * (5 * max(m, n) + 7 * min(m, n) + 14 * count)

    def columns(self, A: Matrix, count: int, random: Random) -> Span:
        backend = A.backend
        limit = min(A.shape[-2:])
        size = min(count + max(8 if count <= 8 else 12, count // 5), limit)
        whole = size >= A.shape[-2]
        # Before the scale, so that a streamed matrix measures itself in the same pass.
        Y = A.to_dense() if whole else row_space_sketch(A.T, size, random)
        scale = _scale(A)
        Y = Y / scale
        if whole:
            outside = backend.xp.zeros_like(real_part(Y[..., 0, :]))
        else:
            sketch, Q = Y, rough_basis(backend, Y)
            Y, outside = projected(A, Q, lambda: _last_novelty(sketch, Q))
        _, s, W, V = rough_svd(backend, Y)
        candidates, error = _whiten_candidates(backend, s[..., None] * W, V, s, outside, count)
        pool_size = min(count + 4 + count // 12, limit)
        indices = forward_steps(backend, candidates, pool_size, True, random)
        if pool_size == count:
            return Span.of(A, Picks(indices, own_sizes=False)).projected(A)
        pool = Span.pool(A, indices, scale)
        assert pool.factored is not None
        order = by_importance(
            backend, pool.basis.factor / scale, pool.factored, error, pool_size - count
        )
        return pool.subset(order[..., :count])

    def rows(self, A: Matrix, columns: Span, count: int, random: Random) -> Array:
        # The error is |A - Pc A|^2 + |Pc A - Pc A Pr|^2, so the rows need only span Pc A.
        backend = A.backend
        if columns.factored is None:
            _, s, W, Q = rough_svd(backend, columns.projected(A).coordinates / _scale(A))
        else:
            _, s, W, Q = after_mixing(backend, columns.factored)
        Y, outside = projected(A.T, W @ Q, lambda: 1 - backend.xp.sum(s**2, axis=-1))
        candidates, _ = _whiten_candidates(backend, None, Y, s, outside, count)
        return forward_steps(backend, candidates, count, False, random)

    def both(self, A: Matrix, n_cols: int, n_rows: int, random: Random) -> tuple[Any, Any]:
        # The first count sets the size of every product. Between similar counts, it is more
        # accurate to begin with a side that is short. Otherwise the rows go first, because their
        # sparse sketch reads a row-major array in order.
        m, n = A.shape[-2:]
        if n_rows >= 2 * n_cols or (m >= 3 * n and n < 32 * n_cols and n_cols < 2 * n_rows):
            return super().both(A, n_cols, n_rows, random)
        rows = self.columns(A.T, n_rows, random)
        return self.rows(A.T, rows, n_cols, random), rows


def _scale(A: Matrix) -> Array:
    return as_divisor(A.norm())[..., None, None]


def _last_novelty(sketch: Array, Q: Array) -> Array:
    """What the last row adds to the others estimates the share of A that the sketch misses."""
    last, xp = sketch[..., -1, :], backend_of(sketch).xp
    mean = xp.mean(squared_norms(sketch, -1), axis=-1)
    return abs2(xp.vecdot(Q[..., -1, :], last)) / as_divisor(mean)


def _whiten_candidates(
    backend: Backend, T: Array, Y: Array, s: Array, outside: Array, count: int
) -> tuple[Candidates, Array]:
    """The candidates, and an estimate of the best relative error at rank `count`.

    `T @ Y`, or `Y` if `T` is None, holds the columns of `A / |A|` on the target's principal axes.
    `s` holds the target's singular values.
    """
    xp = backend.xp
    tail = xp.sum(outside, axis=-1, keepdims=True) + (4 * backend.eps(Y.dtype)) ** 2
    tail = tail + xp.sum(s[..., min(count, s.shape[-1] - 1) :] ** 2, axis=-1, keepdims=True)
    ridge = _RIDGE_SHARE * tail
    shrink = 1 / xp.sqrt(ridge + s**2)
    column = backend.cast(shrink, backend.real_dtype(Y.dtype))[..., None]
    candidates = Candidates(
        backend.cast(Y * column if T is None else (T * column) @ Y, backend.single_dtype(Y.dtype)),
        backend.cast((s * shrink) ** 2, xp.float32),
        backend.cast(outside / ridge, xp.float32),
    )
    return candidates, xp.sqrt(tail[..., 0])

"""The default selector: greedy steps on a whitened sketch. docs/selectors.md gives the reasons."""

from dataclasses import dataclass, replace
from typing import Any

from gpucur import arguments
from gpucur.backends import Array, Random, backend_of
from gpucur.fused import adjoint, squared_norms
from gpucur.linalg.orthogonal import lq
from gpucur.linalg.singular import rough_svd
from gpucur.linalg.span import Picks, Span
from gpucur.linalg.steering import Steering, count_kept, gaps_last
from gpucur.linalg.sweep.rounds import unit_of
from gpucur.matrices import Matrix
from gpucur.selection.exchange import Pool, exchanged, pool_size
from gpucur.selection.greedy.backward import by_importance
from gpucur.selection.greedy.candidates import (
    column_candidates,
    row_candidates,
    row_candidates_beyond,
)
from gpucur.selection.greedy.forward import Candidates, forward_steps
from gpucur.selection.greedy.swaps import Sketched, best_swaps
from gpucur.selection.protocol import Steerable


@dataclass(frozen=True)
class Greedy(Steerable):
    """Take the columns that lower the Frobenius error most, then rows that suit them.

    It picks a few too many on a sketch, and drops the least useful by their exact effect. The rule
    is that of Farahat, Ghodsi and Kamel (2011).

    Parameters
    ----------
    exact : bool
        Use the whole matrix in place of a sketch. That costs O(m n min(m, n)), and the choice does
        not depend on `rng`.

    Examples
    --------
    >>> import gpucur, numpy as np
    >>> A = np.random.default_rng(0).normal(size=(80, 60))
    >>> f, g = (gpucur.interpolative(A, 5, method=gpucur.Greedy(exact=True)) for _ in range(2))
    >>> np.array_equal(f.indices, g.indices)
    True
    """

    exact: bool = False

    compilable = True
    may_rescale = True
    prunable = True
    follows = True

    def __post_init__(self) -> None:
        arguments.flag("exact", self.exact)

    def workspace(self, m: int, n: int, count: int) -> int:
        return count * (5 * max(m, n) + 7 * min(m, n) + 14 * count)

    def columns(
        self, A: Matrix, count: int, random: Random, steering: Steering | None = None
    ) -> Span:
        if steering is not None and steering.start is not None:
            return self._follow_columns(A, count, random, steering)
        more = count - count_kept(steering)
        spare = min(4 + more // 12, min(A.shape[-2:]) - count)
        kept = _kept_span(A, steering)
        candidates, error, sketched = column_candidates(A, kept, more, random, self.exact)
        new = self._forward(A, candidates, more + spare, True, random, steering)
        if kept is None and not spare:
            return Span.of(A, Picks(new, own_sizes=False)).projected(A)
        pool = Span.pool(A, new, unit_of(A)) if kept is None else _widened(A, kept, sketched, new)
        order = _by_use(A, pool, kept, error, spare)
        if steering is not None:
            order = _allowed_first(order, steering.has_room(pool.count))
        return pool.subset(order[..., :count])

    def rows(
        self, A: Matrix, columns: Span, count: int, random: Random, steering: Steering | None = None
    ) -> Array:
        if steering is not None and steering.start is not None:
            return self._follow_rows(A, columns.projected(A), count, random, steering)
        more = count - count_kept(steering)
        kept = _kept_span(A.T, steering)
        if kept is None:
            candidates = row_candidates(A, columns, more)
        else:
            candidates = row_candidates_beyond(A, columns, kept, more)[0]
        new = self._forward(A, candidates, more, False, random, steering)
        return new if steering is None else steering.after_kept(new)

    def begins_with_rows(self, A: Matrix, n_cols: int, n_rows: int) -> bool:
        # The first count sets the size of every product. Between similar counts, it is more
        # accurate to begin with a side that is short. Otherwise the rows go first, because their
        # sparse sketch reads a row-major array in order.
        m, n = A.shape[-2:]
        narrow = m >= 3 * n and n < 32 * n_cols and n_cols < 2 * n_rows
        return not (n_rows >= 2 * n_cols or narrow)

    def both(self, A: Matrix, n_cols: int, n_rows: int, random: Random) -> tuple[Any, Any]:
        if not self.begins_with_rows(A, n_cols, n_rows):
            return super().both(A, n_cols, n_rows, random)
        rows = self.columns(A.T, n_rows, random)
        return self.rows(A.T, rows, n_cols, random), rows

    def _forward(
        self,
        A: Matrix,
        candidates: Candidates,
        count: int,
        own: bool,
        random: Random,
        steering: Steering | None,
    ) -> Array:
        # Long shortlists are drawn, even from an exact basis.
        stream = A.backend.random(0) if self.exact else random
        return forward_steps(
            A.backend, candidates, count, own, stream, steering and steering.barred
        )

    def _follow_columns(self, A: Matrix, count: int, random: Random, steering: Steering) -> Span:
        old = steering.keeping(steering.start)
        more, swaps = _newcomers(steering, count)
        span = Span.of(A, Picks(steering.start, own_sizes=False))
        candidates, error, sketched = column_candidates(A, span, more, random, self.exact)
        assert sketched is not None
        new = self._forward(A, candidates, more, True, random, old)
        pool = _widened(A, span, sketched, _with_swaps(new, span, sketched, steering, swaps))
        places = _exchange(A, pool, pool.coordinates / unit_of(A), error**2, count, steering)
        return pool.subset(places)

    def _follow_rows(
        self, A: Matrix, columns: Span, count: int, random: Random, steering: Steering
    ) -> Array:
        backend = A.backend
        old = steering.keeping(steering.start)
        more, swaps = _newcomers(steering, count)
        span = Span.of(A.T, Picks(steering.start, own_sizes=False))
        candidates, sketched = row_candidates_beyond(A, columns, span, more)
        new = self._forward(A, candidates, more, False, random, old)
        indices = old.after_kept(_with_swaps(new, span, sketched, steering, swaps))
        pool = Span.of(A.T, Picks(indices, own_sizes=False))
        target = (columns.coordinates / unit_of(A)).mT
        inside = pool.projector() @ target
        missed = squared_norms(target - adjoint(pool.projector()) @ inside, -1)
        left = backend.xp.sum(missed, axis=-1)
        return backend.take(indices, _exchange(A.T, pool, inside, left, count, steering))


def _newcomers(steering: Steering, count: int) -> tuple[int, int]:
    """How many to propose by forward steps, and how many as swaps."""
    total = max(pool_size(steering, count) - steering.n_start, 1)
    swaps = min(max(count // 6, 1), total - 1, steering.n_start)
    return total - swaps, swaps


def _with_swaps(new: Array, old: Span, sketched: Sketched, steering: Steering, count: int) -> Array:
    if not count:
        return new
    new = old.backend.xp.concat([new, best_swaps(old, sketched, steering, count)], axis=-1)
    steering = steering.keeping(old.indices)
    return steering.mended(steering.after_kept(gaps_last(steering.usable(new))))[..., old.count :]


def _widened(A: Matrix, kept: Span, sketched: Sketched | None, new: Array) -> Span:
    assert sketched is not None
    coordinates = sketched.columns[..., : kept.basis.Q.shape[-2], :] * unit_of(A)
    return replace(kept, coordinates=coordinates).widened(A, new)


def _kept_span(A: Matrix, steering: Steering | None) -> Span | None:
    if steering is None or steering.kept is None:
        return None
    return Span.of(A, Picks(steering.kept, own_sizes=False))


def _by_use(A: Matrix, pool: Span, kept: Span | None, error: Array, drop: int) -> Array:
    """The pool's places: the kept ones, the other useful ones, and then `drop` more."""
    backend = A.backend
    factor = pool.basis.factor / unit_of(A)
    if kept is None:
        assert pool.factored is not None
        return by_importance(factor, pool.factored, error, drop)
    k = kept.count
    known = kept.basis.Q.shape[-2]
    first = backend.xp.broadcast_to(backend.arange(pool.count), pool.indices.shape)
    if not drop:
        return first
    assert pool.coordinates is not None
    target = rough_svd(backend, pool.coordinates[..., known:, :] / unit_of(A))
    order = by_importance(factor[..., k:, known:], target, error, drop)
    return backend.xp.concat([first[..., :k], k + order], axis=-1)


def _allowed_first(order: Array, allowed: Array) -> Array:
    backend = backend_of(order)
    late = backend.cast(~backend.take(allowed, order), backend.xp.float32)
    return backend.take(order, backend.xp.argsort(late, axis=-1, stable=True))


def _exchange(
    A: Matrix, span: Span, target: Array, left: Array, count: int, steering: Steering
) -> Array:
    root = lq(A.backend, target)[0]
    pool = Pool.of(span.basis.factor, root, left, 4 * A.backend.eps(A.dtype))
    return exchanged(pool, steering, count)

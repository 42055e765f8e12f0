"""What the forward steps choose among: columns or rows, whitened, less what the kept ones span."""

from gpucur.backends import Array, Backend, Random, backend_of
from gpucur.fused import (
    abs2,
    adjoint,
    as_divisor,
    conj,
    fusible,
    householder_lq,
    real_part,
    squared_norms,
)
from gpucur.linalg.orthogonal import basis_beyond
from gpucur.linalg.projection import projected
from gpucur.linalg.singular import after_mixing, rough_basis, rough_svd
from gpucur.linalg.sketches import row_space_sketch
from gpucur.linalg.span import Span
from gpucur.linalg.sweep.rounds import unit_of
from gpucur.matrices import Matrix, whole
from gpucur.selection.greedy.forward import Candidates
from gpucur.selection.greedy.swaps import Sketched

#: Squared singular values are capped, softly, at this share of the best squared error.
_RIDGE_SHARE = 0.15


def column_candidates(
    A: Matrix, kept: Span | None, count: int, random: Random, exact: bool
) -> tuple[Candidates, Array, Sketched | None]:
    """For `count` more. Also about the best relative error then, and what lies beyond `kept`."""
    backend = A.backend
    size = min(count + max(8 if count <= 8 else 12, count // 5), *A.shape[-2:])
    if exact or size >= A.shape[-2]:
        X = whole(A, "exact=True", "Leave it out") if exact else A.to_dense()
        Y, outside, known = _whole(X / unit_of(A), kept)
    else:
        # Before the norm, so that a streamed matrix measures itself in the same pass.
        sketch = row_space_sketch(A.T, size, random)
        Y, outside, known = _on_sketch(A, sketch / unit_of(A), kept)
    _, s, W, V = rough_svd(backend, Y)
    candidates, error = _whitened(backend, s[..., None] * W, V, s, outside, count)
    if known is None:
        return candidates, error, None
    Y = backend.xp.concat([known, Y], axis=-2)
    return candidates, error, Sketched(Y, Y, outside)


def row_candidates_beyond(
    A: Matrix, columns: Span, kept: Span, count: int
) -> tuple[Candidates, Sketched]:
    """`row_candidates`, less what the `kept` rows span."""
    backend = A.backend
    known = conj(kept.projector())
    target = columns.projected(A).coordinates / unit_of(A)
    basis = basis_beyond(known, target)
    _, s, W, Q = rough_svd(backend, target @ adjoint(basis))
    basis = backend.xp.concat([known, W @ Q @ basis], axis=-2)
    Y, outside = projected(A.T, basis)
    candidates = _whitened(backend, None, Y[..., known.shape[-2] :, :], s, outside, count)[0]
    return candidates, Sketched(Y, conj(basis) @ target.mT, outside)


def row_candidates(A: Matrix, columns: Span, count: int) -> Candidates:
    """The error is `|A - Pc A|^2 + |Pc A - Pc A Pr|^2`, so the rows need only span `Pc A`."""
    backend = A.backend
    if columns.factored is None:
        _, s, W, Q = rough_svd(backend, columns.projected(A).coordinates / unit_of(A))
    else:
        _, s, W, Q = after_mixing(backend, columns.factored)
    Y, outside = projected(A.T, W @ Q, lambda: 1 - backend.xp.sum(s**2, axis=-1))
    return _whitened(backend, None, Y, s, outside, count)[0]


def _whole(X: Array, kept: Span | None) -> tuple[Array, Array, Array | None]:
    """The columns in a basis, their energies outside it, and their coordinates on the kept."""
    known = None
    if kept is not None:
        known = kept.projector() @ X
        X = X - adjoint(kept.projector()) @ known
    if X.shape[-2] > X.shape[-1]:
        X = householder_lq(X.mT)[0].mT
    return X, backend_of(X).xp.zeros_like(real_part(X[..., 0, :])), known


def _on_sketch(A: Matrix, sketch: Array, kept: Span | None) -> tuple[Array, Array, Array | None]:
    """Like `_whole`, from one pass."""
    if kept is None:
        Q = rough_basis(A.backend, sketch)
        return *projected(A, Q, lambda: _last_novelty(sketch, Q)), None
    known = conj(kept.projector())
    Y, outside = projected(A, A.backend.xp.concat([known, basis_beyond(known, sketch)], axis=-2))
    return Y[..., known.shape[-2] :, :], outside, Y[..., : known.shape[-2], :]


def _last_novelty(sketch: Array, Q: Array) -> Array:
    """What the last row adds to the others estimates the share of A that the sketch misses."""
    last = sketch[..., -1, :]
    xp = backend_of(sketch).xp
    mean = xp.mean(squared_norms(sketch, -1), axis=-1)
    return abs2(xp.vecdot(Q[..., -1, :], last)) / as_divisor(mean)


def _whitened(
    backend: Backend, T: Array, Y: Array, s: Array, outside: Array, count: int
) -> tuple[Candidates, Array]:
    """The candidates, and an estimate of the best relative error at rank `count`.

    `T @ Y`, or `Y` if `T` is None, holds the columns of `A / |A|` on the target's principal axes.
    `s` holds the target's singular values.
    """
    rest = s[..., min(count, s.shape[-1] - 1) :]
    scaled, weights, outside, error = _shrunk(Y if T is None else T, s, rest, outside)
    Y = backend.cast(scaled if T is None else scaled @ Y, backend.single_dtype(Y.dtype))
    return Candidates(Y, weights, outside), error[..., 0]


@fusible
def _shrunk(X: Array, s: Array, rest: Array, outside: Array) -> tuple[Array, ...]:
    """X with its rows shrunk, and the rest of what `_whitened` returns."""
    backend = backend_of(X)
    xp = backend.xp
    tail = xp.sum(outside, axis=-1, keepdims=True) + (4 * backend.eps(X.dtype)) ** 2
    tail = tail + xp.sum(rest**2, axis=-1, keepdims=True)
    ridge = _RIDGE_SHARE * tail
    shrink = 1 / xp.sqrt(ridge + s**2)
    scaled = X * backend.cast(shrink, backend.real_dtype(X.dtype))[..., None]
    weights, outside = (backend.cast(x, xp.float32) for x in ((s * shrink) ** 2, outside / ridge))
    return scaled, weights, outside, xp.sqrt(tail)

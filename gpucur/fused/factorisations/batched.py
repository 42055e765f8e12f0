"""QR and SVD of a batch with no loop over its items, which CuPy's own would make."""

from collections.abc import Callable
from typing import Any

from gpucur.backends import Array, backend_of
from gpucur.fused.entrywise import adjoint, as_divisor, at_least, conj
from gpucur.fused.norms import scaled_norms


def batched_lq(X: Array) -> tuple[Array, Array]:
    """`X = L Q` by reflections, each applied to the whole batch at once."""
    backend = backend_of(X)
    xp = backend.xp
    *batch, rows, n = X.shape
    count = min(rows, n)
    places = backend.arange(n)
    # Complex division inverts the divisor, which overflows for a smaller one.
    tiny = float(xp.finfo(X.dtype).smallest_normal)

    def reflected(M: Array, v: Array) -> Array:
        return M - 2 * (M @ adjoint(v)) * v

    def eliminate(i: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        L, mirrors = state
        row = xp.where(places >= i, backend.slice(L, i, 1, -2), 0.0)
        # Scaling first keeps the mirror a unit vector even if the row is subnormal.
        row = row / at_least(xp.max(xp.abs(row), axis=-1, keepdims=True), tiny)
        head = backend.slice(row, i, 1, -1)
        head = xp.where(xp.abs(head) < tiny, 1.0, head)
        length = scaled_norms(row, -1)[..., None]
        v = xp.where(places == i, row + head / xp.abs(head) * length, row)
        v = v / as_divisor(scaled_norms(v, -1))[..., None]
        return reflected(L, v), backend.set_rows(mirrors, i, v)

    L, mirrors = backend.loop(0, count, eliminate, (X, backend.zeros((*batch, count, n), X.dtype)))
    identity = backend.cast(backend.arange(count)[:, None] == places, X.dtype)
    Q = backend.loop(
        0,
        count,
        lambda i, Q: reflected(Q, backend.slice(mirrors, count - 1 - i, 1, -2)),
        xp.broadcast_to(identity, mirrors.shape),
    )
    return xp.tril(L[..., :count]), Q


def batched_svd(X: Array, lq: Callable[[Array], Any] = batched_lq) -> tuple[Array, Array, Array]:
    """The reduced SVD, from the eigenvectors of `[[0, L], [L^H, 0]]`, where `X = L Q`.

    Unlike the Gram matrix, this does not square the condition number. Only the vectors of singular
    values near rounding level come out skew, and reflections straighten them.
    """
    backend = backend_of(X)
    xp = backend.xp
    if X.shape[-2] > X.shape[-1]:
        U, s, Vh = batched_svd(X.mT, lq)
        return Vh.mT, s, U.mT
    L, Q = lq(X)
    size = L.shape[-1]
    scale = as_divisor(xp.max(xp.abs(L), axis=(-2, -1), keepdims=True))
    L, zero = L / scale, xp.zeros_like(L)
    halves = xp.concat([zero, L], axis=-1), xp.concat([adjoint(L), zero], axis=-1)
    values, vectors = backend.eigh(xp.concat(halves, axis=-2))

    def straightened(V: Array) -> Array:
        triangle, rows = lq(V.mT)
        turn = as_divisor(backend.diagonal(triangle))[..., None]
        return rows * (turn / xp.abs(turn))

    U, V = straightened(vectors[..., :size, :size]), straightened(vectors[..., size:, :size])
    s = xp.where(values[..., :size] > 0, values[..., :size], 0.0) * scale[..., 0]
    return U.mT, s, conj(V) @ Q

"""Singular values and vectors of thin matrices, and the largest one of an operator."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gpucur.backends import Array, Backend
from gpucur.fused import adjoint, as_divisor, conj, reduced_svd, scaled_norms
from gpucur.linalg.orthogonal import lq

_KRYLOV_STEPS = 32
_MOST_RESTARTS = 30


class SVD(NamedTuple):
    """`U @ diag(S) @ Vh`, with `S` in descending order."""

    U: Array
    S: Array
    Vh: Array

    def leading(self, rank: int) -> "SVD":
        """The first `rank` triplets."""
        return SVD(self.U[..., :rank], self.S[..., :rank], self.Vh[..., :rank, :])

    def transposed(self) -> "SVD":
        """The SVD of the transpose."""
        return SVD(self.Vh.mT, self.S, self.U.mT)


def thin_svd(backend: Backend, X: Array) -> SVD:
    """The reduced SVD; through QR and the small factor if `X` is far from square."""
    m, n = X.shape[-2:]
    if max(m, n) < 2 * min(m, n):
        return SVD(*reduced_svd(X))
    if m > n:
        return thin_svd(backend, X.mT).transposed()
    L, Q = lq(backend, X)
    U, s, Wh = reduced_svd(L)
    return SVD(U, s, Wh @ Q)


def svd_workspace(m: int, n: int, size: int) -> int:
    """About how many numbers an SVD with `size` triplets holds at its peak, LAPACK's included."""
    size = min(size, m, n)
    return 3 * size * (m + n) + size * max(m, n) + 3 * size**2


class RoughSVD(NamedTuple):
    """`U @ diag(s) @ W @ Q`, where `W` is small and unitary."""

    U: Array
    s: Array
    W: Array
    Q: Array


def rough_basis(backend: Backend, X: Array) -> Array:
    """Rows that span those of a wide `X` of norm about 1, orthonormal enough to select by."""
    # On a batch of small matrices Cholesky is much the cheaper; otherwise it is longer to compile.
    return lq(backend, X)[1] if X.ndim > 2 else _gram_rounds(backend, X)[-1]


def rough_svd(backend: Backend, X: Array) -> RoughSVD:
    """The SVD of a wide `X` of norm about 1, accurate enough to select by."""
    rounds, _, F, U, s, Q = _gram_rounds(backend, X)
    identity = backend.xp.broadcast_to(backend.eye(F.shape[-1], F.dtype), F.shape)
    known, general = (lambda: (U, s, identity)), (lambda: reduced_svd(F))
    # Only on a batch is the small SVD dear enough to be worth a compiled branch.
    if X.ndim > 2:
        return RoughSVD(*backend.cond(backend.any(rounds > 1), general, known), Q)
    return RoughSVD(*backend.shortcut(lambda: rounds == 1, known, general), Q)


def _gram_rounds(backend: Backend, X: Array) -> tuple[Array, ...]:
    """The number of rounds, whether they sufficed, F, the last U and s, and Q, with `X = F @ Q`.

    Each round rotates onto the eigenvectors U of the Gram matrix and divides by the roots s of its
    eigenvalues (Stathopoulos and Wu, 2002), which is backward stable. One round resolves a
    condition number near `eps ** -0.5`, so most matrices need one and none needs more than three.
    Rows of Q beyond the rank may be zero.
    """
    xp = backend.xp
    *batch, count, _ = X.shape
    tiny = float(xp.finfo(X.dtype).smallest_normal)

    def one_round(state: tuple[Array, ...]) -> tuple[Array, ...]:
        rounds, _, F, _, _, Q = state
        values, U = backend.eigh(Q @ adjoint(Q))
        floor = 32 * backend.eps(X.dtype) * values[..., :1] + tiny
        s = xp.sqrt(xp.maximum(values, floor))
        resolved = xp.all(values[..., -1:] > floor)
        F, Q = F @ (U * s[..., None, :]), adjoint(U / s[..., None, :]) @ Q
        return rounds + 1, resolved, F, U, s, Q

    identity = xp.broadcast_to(backend.eye(count, X.dtype), (*batch, count, count))
    s = backend.zeros((*batch, count), backend.real_dtype(X.dtype))
    start: tuple[Array, ...] = (
        backend.asarray(0),
        backend.asarray(False),
        identity,
        identity,
        s,
        X,
    )
    return backend.while_loop(lambda state: (state[0] < 3) & ~state[1], one_round, start)


def top_eigenvector(backend: Backend, apply: Callable[[Array], Array], start: Array) -> Array:
    """Of a positive semidefinite operator on rows, by restarted Lanczos."""
    xp = backend.xp
    *batch, _, n = start.shape
    steps = min(_KRYLOV_STEPS, n)
    settled = backend.eps(start.dtype) ** 0.75

    def extend(i: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        V, images, vector = state
        vector = orthonormal_to(backend, backend.filled(V, i), vector)
        image = apply(vector)
        return backend.set_rows(V, i, vector), backend.set_rows(images, i, image), image

    def restart(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, value, vector = state
        V, images = (backend.zeros((*batch, steps, n), start.dtype) for _ in range(2))
        V, images, _ = backend.loop(0, steps, extend, (V, images, vector))
        values, vectors = backend.eigh(images @ adjoint(V))
        return count + 1, value, values[..., 0], adjoint(vectors[..., :1]) @ V

    def improving(state: tuple[Array, ...]) -> Array:
        count, before, value, _ = state
        return (count < _MOST_RESTARTS) & xp.any(value - before > settled * xp.abs(value))

    zero = backend.zeros(tuple(batch), backend.real_dtype(start.dtype))
    first: tuple[Array, ...] = (backend.asarray(0), zero - 1, zero, start)
    return backend.while_loop(improving, restart, first)[3]


def orthonormal_to(backend: Backend, Q: Array, row: Array) -> Array:
    """The unit vector along the part of `row` outside the rows of `Q`; zero if there is none."""
    xp = backend.xp
    for _ in range(2):
        row = row - conj(conj(row) @ Q.mT) @ Q
        length = scaled_norms(row, -1)[..., None]
        row = row / as_divisor(length)
    # If a second projection still removes much, what remains is rounding error.
    return xp.where(length > 0.5, row, xp.zeros_like(row))

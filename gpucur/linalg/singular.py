"""Singular values and vectors of thin matrices, and the largest one of an operator."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gpucur.backends import Array, Backend, backend_of
from gpucur.fused import (
    abs2,
    adjoint,
    as_divisor,
    conj,
    fusible,
    guarded_or_robust,
    householder_lq,
    reduced_svd,
    scaled_norms,
)
from gpucur.fused.triangular import mixed
from gpucur.linalg.orthogonal import lq
from gpucur.linalg.precision import gram_dtype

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
    """`U @ diag(s) @ W @ Q`, where `W` is small, and `W @ Q` has orthonormal rows."""

    U: Array
    s: Array
    W: Array
    Q: Array


def rough_basis(backend: Backend, X: Array) -> Array:
    """Rows that span those of a wide `X` of norm about 1, orthonormal enough to select by.

    It is shifted Cholesky QR (Fukaya and others, 2020), repeated while the shift still matters.
    """
    count = X.shape[-2]
    wide = backend.cast(X, gram_dtype(X))
    identity = backend.eye(count, wide.dtype)
    least = 4 * backend.eps(wide.dtype)

    def one_round(state: tuple[Array, ...]) -> tuple[Array, ...]:
        rounds, _, Q, share = state
        raised, shift = _raised(Q @ adjoint(Q), identity, share)
        inverse = backend.cholesky_and_inverse(raised)[1]
        mixer, again, share = _after_round(inverse, identity, shift, share, least, rounds, count)
        return rounds + 1, backend.any(again), mixed(mixer, Q, True), share

    share = backend.zeros((*X.shape[:-2], 1, 1), backend.real_dtype(wide.dtype)) + least
    start: tuple[Array, ...] = 0, True, wide, share
    return backend.cast(backend.while_loop(lambda state: state[1], one_round, start)[2], X.dtype)


@fusible
def _raised(gram: Array, identity: Array, share: Array) -> tuple[Array, Array]:
    """With a shift of this `share` of its norm on the diagonal; and that shift."""
    xp = backend_of(gram).xp
    top = xp.max(xp.sum(xp.abs(gram), axis=-1, keepdims=True), axis=-2, keepdims=True)
    shift = share * top + float(xp.finfo(gram.dtype).smallest_normal) ** 0.5
    return gram + shift * identity, shift


@fusible
def _after_round(
    inverse: Array,
    identity: Array,
    shift: Array,
    share: Array,
    least: float,
    rounds: Any,
    count: int,
) -> tuple[Array, ...]:
    """What to mix the rows by; whether to go on; and the next round's share."""
    xp = backend_of(inverse).xp
    shifted = xp.sum(abs2(inverse) * shift, axis=(-2, -1), keepdims=True)
    # On long rows, some libraries round the Gram matrix by more than the shift. Then raise it.
    sound = shifted < 100 * count
    again = ~(shifted <= 0.01) & ((share > least) | ~sound | (rounds < 2)) & (rounds < 5)
    return xp.where(sound, inverse, identity), again, xp.where(sound, share, 16 * share)


def rough_svd(backend: Backend, X: Array) -> RoughSVD:
    """The SVD of a wide `X` of norm about 1, accurate enough to select by.

    The eigenvectors of the Gram matrix resolve a condition number near `eps ** -0.5`. Beyond that,
    the small factor of `rough_basis` is decomposed. Right vectors beyond the rank may be zero.
    """
    if gram_dtype(X) != X.dtype:
        wide = backend.cast(X, gram_dtype(X))
        U, s, W = _in_single(*backend.eigh(wide @ adjoint(wide)), dtype=X.dtype)
        return RoughSVD(U, s, W, X)
    xp = backend.xp
    gram = X @ adjoint(X)
    resolution = 32 * backend.eps(X.dtype)

    def by_basis(X: Array) -> RoughSVD:
        # Rows that fall in size are usually far from parallel, and then need fewer rounds.
        Q = rough_basis(backend, X / as_divisor(scaled_norms(X, -1))[..., None])
        return RoughSVD(*reduced_svd(X @ adjoint(Q)), Q)

    def by_reflections(X: Array) -> RoughSVD:
        L, Q = householder_lq(X)
        return RoughSVD(*reduced_svd(L), Q)

    def by_small_factor() -> RoughSVD:
        return guarded_or_robust(X, by_basis, by_reflections)

    def by_gram() -> RoughSVD:
        values, U = backend.eigh(gram)
        floor = resolution * values[..., :1] + float(xp.finfo(X.dtype).smallest_normal)
        s = xp.sqrt(xp.abs(values))
        Uh = adjoint(U)
        return backend.cond(
            backend.any(~(values[..., -1:] > floor)),
            by_small_factor,
            lambda: RoughSVD(adjoint(Uh), s, Uh / s[..., None], X),
        )

    def plainly_unresolved() -> Array:
        squares = xp.abs(backend.diagonal(gram))
        return xp.any(squares < resolution * xp.max(squares, axis=-1, keepdims=True))

    return backend.shortcut(plainly_unresolved, by_small_factor, by_gram)


@fusible
def _in_single(values: Array, U: Array, *, dtype: Any) -> tuple[Array, ...]:
    """`U`, `s` and `W`, from the eigenpairs in double precision, which resolves all of `dtype`."""
    backend = backend_of(U)
    xp = backend.xp
    s = backend.xp.sqrt(backend.xp.abs(values))
    resolved = values > backend.eps(dtype) ** 2 * values[..., :1] + float(
        xp.finfo(dtype).smallest_normal
    )
    W = conj(U) * xp.where(resolved, 1 / s, 0.0)[..., None, :]
    return backend.cast(U, dtype), backend.cast(s, xp.float32), backend.cast(W, dtype).mT


def after_mixing(backend: Backend, svd: RoughSVD) -> RoughSVD:
    """The SVD of `U s W Q`, where U is any small matrix. It does not read the long rows of Q."""

    def by_gram(X: Array) -> tuple[Array, Array, Array]:
        U, s, W, Q = rough_svd(backend, X)
        return U, s, W @ Q

    U, s, turn = guarded_or_robust(svd.U * svd.s[..., None, :], by_gram, reduced_svd)
    return RoughSVD(U, s, turn @ svd.W, svd.Q)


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

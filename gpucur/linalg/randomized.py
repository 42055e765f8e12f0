"""The randomized SVD (Halko, Martinsson and Tropp, 2011) and leverage scores."""

from typing import Any

from gpucur.backends import Array, Backend, Random
from gpucur.fused import abs2, adjoint, as_divisor, conj, squared_norms
from gpucur.linalg.orthogonal import above_rounding, lq
from gpucur.linalg.singular import SVD, thin_svd
from gpucur.linalg.sketches import row_space_sketch
from gpucur.matrices import Matrix


def sketch_size(rank: int, oversample: int | None = None) -> int:
    return rank + (10 + rank // 4 if oversample is None else oversample)


def leading_svd(
    A: Matrix, random: Random, *, rank: int, oversample: int | None = None, power_steps: int = 2
) -> SVD:
    """The first `rank` singular triplets, in `2 + 2 * power_steps` passes over `A`."""
    backend = A.backend
    size = min(sketch_size(rank, oversample), *A.shape[-2:])

    def power_step(_: Any, V: Array) -> Array:
        U = lq(backend, A.T.premultiply(conj(V)))[1]
        return lq(backend, A.premultiply(conj(U)))[1]

    V = lq(backend, row_space_sketch(A, size, random))[1]
    V = backend.loop(0, power_steps, power_step, V)
    W, s, Ut = thin_svd(backend, A.T.premultiply(conj(V))).leading(rank)
    return SVD(Ut.mT, s, W.mT @ V)


def column_leverage(backend: Backend, svd: SVD) -> Array:
    """The squared column norms of `Vh`, without the rows that only span rounding error."""
    in_span = backend.cast(above_rounding(backend, svd.S), svd.S.dtype)
    return squared_norms(svd.Vh * in_span[..., None], -2)


def ridge_leverage(A: Matrix, svd: SVD, rank: int) -> Array:
    """`a_j^H inv(A A^H + ridge I) a_j`, with `ridge = |A - A_rank|_F^2 / rank`.

    `svd` holds leading triplets of A. What lies beyond them is small beside the ridge, so it counts
    to first order: a column's energy there, over the ridge.
    """
    backend = A.backend
    xp = backend.xp
    U, s, _ = svd
    scale = as_divisor(A.norm())[..., None]
    Y = A.premultiply(adjoint(U))
    outside = (A.T.residual_norms(Y.mT, U.mT) / scale) ** 2
    inside = (s / scale) ** 2
    tail = xp.sum(xp.concat([inside, outside], axis=-1)[..., rank:], axis=-1, keepdims=True)
    ridge = tail / rank + (1000 * backend.eps(A.dtype)) ** 2
    weights = 1 / (inside + ridge)
    scores = (weights[..., None, :] @ abs2(Y / scale[..., None]))[..., 0, :] + outside / ridge
    return xp.where(scores > 1, 1.0, scores)

"""Norms of `A - left @ right`, without forming it."""

from gpucur.backends import Array, Random
from gpucur.fused import as_divisor, conj, promote, scaled_norms
from gpucur.linalg.projection import frobenius_error
from gpucur.linalg.singular import top_eigenvector
from gpucur.matrices import Matrix
from gpucur.matrices.frame import Frame
from gpucur.matrices.sparsity import within


def framed_error(A: Matrix, factors: tuple[Array, ...], frame: Frame) -> Array:
    """`frobenius_error`, for two factors that sit in A as `frame` says."""
    left, right = factors
    part, frame, rest = within(A, frame)
    inside = frobenius_error(part, frame.rows.scatter(left, -2), frame.columns.scatter(right, -1))
    return inside if part is A else A.backend.xp.hypot(inside, rest)


def residual_product(A: Matrix, left: Array, right: Array, frame: Frame, x: Array) -> Array:
    """`x @ (A - left @ right)`, for factors that sit in A as `frame` says."""
    x, left, right = promote(x, left, right, least=A.dtype)
    return A.premultiply(x) - frame.columns.scatter(frame.rows.gather(x, -1) @ left @ right, -1)


def spectral_error(
    A: Matrix, left: Array, right: Array, frame: Frame, size: Array, random: Random
) -> Array:
    """The spectral norm, given the Frobenius norm `size`."""
    if A.shape[-2] > A.shape[-1]:
        A, left, right, frame = A.T, right.mT, left.mT, frame.T
    backend = A.backend
    xp = backend.xp
    B, P, Q, scale = backend.constant((A, left, right, as_divisor(size)[..., None, None]))

    def times_gram(x: Array) -> Array:
        y = conj(residual_product(B, P, Q, frame, x)) / scale
        return conj(residual_product(B.T, Q.mT, P.mT, frame.T, y)) / scale

    start = backend.cast(random.normal((1, A.shape[-2]), size.dtype), left.dtype)
    x = top_eigenvector(backend, times_gram, xp.broadcast_to(start, (*A.shape[:-2], *start.shape)))
    norm = scaled_norms(residual_product(A, left, right, frame, x)[..., 0, :], -1)
    # A residual at rounding level is applied with errors of its own size.
    return xp.where(norm > size, size, norm)

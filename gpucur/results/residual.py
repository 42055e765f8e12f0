"""Norms of `A - left @ right`, without forming it."""

from gpucur.backends import Array, Random
from gpucur.linalg.singular import largest_eigenvalue
from gpucur.matrices import Matrix


def frobenius_error(A: Matrix, left: Array, right: Array) -> Array:
    """The Frobenius norm, exact to the rounding error in A's entries."""
    if A.shape[-2] < A.shape[-1]:
        A, left, right = A.T, right.mT, left.mT
    return A.backend.scaled_norms(A.residual_norms(left, right), -1)


def spectral_error(A: Matrix, left: Array, right: Array, size: Array, random: Random) -> Array:
    """The spectral norm, given the Frobenius norm `size`."""
    if A.shape[-2] > A.shape[-1]:
        A, left, right = A.T, right.mT, left.mT
    backend = A.backend
    xp = backend.xp
    scale = backend.nonzero(size)[..., None, None]

    def times_gram(x: Array) -> Array:
        y = backend.conj(A.premultiply(x) - x @ left @ right) / scale
        return backend.conj(A.T.premultiply(y) - y @ right.mT @ left.mT) / scale

    start = backend.cast(random.normal((1, A.shape[-2]), size.dtype), left.dtype)
    start = xp.broadcast_to(start, (*A.shape[:-2], *start.shape))
    ratio = xp.sqrt(largest_eigenvalue(backend, times_gram, start))
    # A residual at rounding level is applied with errors of its own size.
    return xp.minimum(ratio, xp.ones_like(ratio)) * size

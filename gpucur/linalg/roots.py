"""The inverse root of a matrix that is positive semidefinite only up to its rounding errors."""

import math

from gpucur.backends import Array, backend_of
from gpucur.fused import abs2, adjoint, as_divisor, at_least, real_part
from gpucur.linalg.orthogonal import displacement


def rounding_share(eps: float, count: int) -> float:
    """How far rounding may move the eigenvalues of a block of this size with a unit diagonal."""
    return 4 * eps * math.sqrt(count)


def unit_scales(squares: Array) -> Array:
    """What brings vectors of these squared lengths to length one; zero where nothing does."""
    xp = backend_of(squares).xp
    return xp.where(squares > 0, as_divisor(xp.abs(squares)) ** -0.5, 0.0)


def inverse_root(W: Array, first: float, most: float) -> tuple[Array, Array]:
    """The inverse of the Cholesky factor of `W`, and whether it succeeded.

    The diagonal is raised by a share of itself, from `first` up to `most`, as small as will do.
    That keeps duplicates harmless. A row that is only rounding error counts as independent.
    """
    backend = backend_of(W)
    xp = backend.xp
    fixed = backend.constant(W)
    own = _trusted_diagonal(fixed, first)

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        jitter = xp.where(state[1], 8 * state[0], state[0])
        inverse = _with_jitter(fixed, own, jitter)
        # A definite matrix has no eigenvalue below the jitter, which bounds the inverse.
        largest = xp.max(xp.sum(abs2(inverse), axis=-2) * own, axis=-1, keepdims=True)
        return jitter, ~(largest * jitter < 2), inverse

    def unfinished(state: tuple[Array, ...]) -> Array:
        return backend.any(state[1] & (state[0] < most))

    jitter = xp.full_like(own[..., :1], min(first, most) / 8)
    start: tuple[Array, ...] = jitter, jitter > 0, xp.zeros_like(fixed)
    jitter, failed, inverse = backend.while_loop(unfinished, attempt, start)
    return backend.with_derivative(inverse, _with_jitter, W, own, jitter), ~failed[..., 0]


def raised_inverse_root(S: Array, floor: Array) -> Array:
    """`inverse_root` of a Schur complement, whose diagonal has rounding errors of about `floor`."""
    backend = backend_of(S)
    raised = floor + at_least(-real_part(backend.diagonal(backend.constant(S))), 0.0)
    S = S + backend.eye(S.shape[-1], S.dtype) * raised[..., None]
    return inverse_root(S, backend.eps(S.dtype), 1e6)[0]


def whitened_cholesky(whitener: Array, W: Array) -> tuple[Array, Array]:
    """Of `whitener @ W @ whitener^H`, which is the identity: smooth whatever W's eigenvalues."""
    backend = backend_of(W)
    change = whitener @ displacement(W) @ adjoint(whitener)
    identity = backend.eye(W.shape[-1], W.dtype)
    return backend.cholesky_and_inverse(identity + (change + adjoint(change)) / 2)


def _trusted_diagonal(W: Array, noise: float) -> Array:
    """What each row is measured by: zero if it is tiny, and its diagonal entry too small for it."""
    backend = backend_of(W)
    xp = backend.xp
    own = real_part(backend.diagonal(W))
    top = xp.max(own, axis=-1, keepdims=True)
    sizes = xp.abs(W)
    needed = xp.max(sizes * as_divisor(xp.abs(own))[..., None, :] ** -0.5, axis=-1) ** 2
    peaks = xp.max(sizes, axis=-1)
    dust = (own < noise * top) & (2 * own <= needed) & (peaks <= 4 * noise**0.5 * top)
    return xp.where(dust, 0.0, xp.where(own > 0, own, peaks))


def _with_jitter(W: Array, own: Array, jitter: Array) -> Array:
    backend = backend_of(W)
    xp = backend.xp
    real = own != 0
    scales = xp.where(real, own, as_divisor(xp.max(own, axis=-1, keepdims=True))) ** -0.5
    inside = xp.where(real, scales, 0.0)
    added = backend.eye(W.shape[-1], W.dtype) * xp.where(real, jitter, 1.0)[..., None]
    unit = W * inside[..., None] * inside[..., None, :] + added
    return backend.cholesky_and_inverse(unit)[1] * scales[..., None, :]

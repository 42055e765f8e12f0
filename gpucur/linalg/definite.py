"""The Cholesky factor of a matrix that is positive semidefinite only up to its rounding errors."""

from gpucur.backends import Array, backend_of
from gpucur.fused import abs2, as_divisor


def whitener(W: Array, first: float, most: float) -> tuple[Array, Array, Array]:
    """The inverse of the Cholesky factor of `W`, the log-determinant, and whether it succeeded.

    The diagonal is raised by a share of itself, from `first` up to `most`, as small as will do.
    That keeps duplicates harmless. A row of zeros counts as one of the identity.
    """
    backend = backend_of(W)
    xp, fixed = backend.xp, backend.constant(W)
    own = xp.abs(backend.diagonal(fixed))

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        jitter = xp.where(state[1], 8 * state[0], state[0])
        inverse = _raised(fixed, own, jitter)
        # A definite matrix has no eigenvalue below the jitter, which bounds the inverse.
        largest = xp.max(xp.sum(abs2(inverse), axis=-2) * own, axis=-1, keepdims=True)
        return jitter, ~(largest * jitter < 2), inverse

    def unfinished(state: tuple[Array, ...]) -> Array:
        return backend.any(state[1] & (state[0] < most))

    jitter = xp.full_like(own[..., :1], first / 8)
    start: tuple[Array, ...] = jitter, jitter > 0, xp.zeros_like(fixed)
    jitter, failed, inverse = backend.while_loop(unfinished, attempt, start)
    inverse = backend.with_derivative(inverse, _raised, W, own, jitter)
    logdet = -2 * xp.sum(xp.log(xp.abs(backend.diagonal(inverse))), axis=-1)
    return inverse, logdet, ~failed[..., 0]


def _raised(W: Array, own: Array, jitter: Array) -> Array:
    backend = backend_of(W)
    scales = as_divisor(own) ** -0.5
    added = backend.eye(W.shape[-1], W.dtype) * backend.xp.where(own > 0, jitter, 1.0)[..., None]
    unit = W * scales[..., None] * scales[..., None, :] + added
    return backend.cholesky_and_inverse(unit)[1] * scales[..., None, :]

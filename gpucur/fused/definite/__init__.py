"""Inverses of positive definite matrices."""

from gpucur.backends import Array, backend_of
from gpucur.fused.dispatch import fused
from gpucur.fused.fusion import fusible
from gpucur.fused.triangular import triangular_gram


@fused
def add_to_diagonal(X: Array, values: Array) -> Array:
    """In place if possible: use only the returned array."""
    return X + backend_of(X).eye(X.shape[-1], X.dtype) * values[..., None]


def inverse_and_logdet(X: Array, values: Array) -> tuple[Array, Array]:
    """Of a real `X` with `values` added to its diagonal; NaN if that fails. It may overwrite X."""
    backend = backend_of(X)
    N = backend.cholesky_and_inverse(add_to_diagonal(X, values))[1]
    return triangular_gram(N), _logdet(backend.xp.linalg.diagonal(N))


@fusible
def _logdet(inverse_roots: Array) -> Array:
    xp = backend_of(inverse_roots).xp
    return xp.sum(-2 * xp.log(inverse_roots), axis=-1)

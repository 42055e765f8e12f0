"""Entrywise functions, for the arrays of any library."""

from gpucur.backends import Array, backend_of


def conj(X: Array) -> Array:
    """The conjugate, with no copy of a real array."""
    backend = backend_of(X)
    return backend.xp.conj(X) if backend.is_complex(X.dtype) else X


def adjoint(X: Array) -> Array:
    return conj(X).mT


def real_part(X: Array) -> Array:
    backend = backend_of(X)
    return backend.xp.real(X) if backend.is_complex(X.dtype) else X


def abs2(X: Array) -> Array:
    """The squared magnitudes."""
    return real_part(conj(X) * X)


def safe_sqrt(X: Array) -> Array:
    """The square root, with a finite derivative at zero."""
    xp = backend_of(X).xp
    return xp.where(X == 0, X, xp.sqrt(as_divisor(X)))


def as_divisor(X: Array) -> Array:
    """`X` with ones for its zeros, for quotients in which 0 / 0 should be 0."""
    xp = backend_of(X).xp
    return xp.where(X == 0, xp.ones_like(X), X)

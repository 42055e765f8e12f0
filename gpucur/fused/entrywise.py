"""Entrywise functions, for the arrays of any library."""

from typing import Any

from gpucur.backends import Array, backend_of
from gpucur.fused.fusion import fusible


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
    backend = backend_of(X)
    return backend.xp.real(backend.xp.conj(X) * X) if backend.is_complex(X.dtype) else X * X


@fusible
def safe_sqrt(X: Array) -> Array:
    """The square root, with a finite derivative at zero."""
    xp = backend_of(X).xp
    return xp.where(X == 0, X, xp.sqrt(as_divisor(X)))


@fusible
def as_divisor(X: Array) -> Array:
    """`X` with ones for its zeros, for quotients in which 0 / 0 should be 0."""
    return backend_of(X).xp.where(X == 0, 1, X)


@fusible
def over_largest(X: Array) -> Array:
    """The matrix over its largest magnitude, so that sums of its squares stay in range."""
    xp = backend_of(X).xp
    return X / as_divisor(xp.max(xp.abs(X), axis=(-2, -1), keepdims=True))


@fusible
def take_each(places: Array, *vectors: Array) -> tuple[Array, ...]:
    """The entries of several vectors at the same places."""
    return tuple(backend_of(places).take(vector, places) for vector in vectors)


def promote(*arrays: Array, least: Any = None) -> list[Array]:
    """The arrays in one dtype, which PyTorch's products need."""
    backend = backend_of(arrays[0])
    dtypes = {X.dtype for X in arrays}
    dtypes |= set() if least is None else {least}
    if len(dtypes) == 1:
        return list(arrays)
    return [backend.cast(X, backend.xp.result_type(*dtypes)) for X in arrays]


def times(X: Array, Y: Array) -> Array:
    """`X @ Y`, for any two dtypes."""
    X, Y = promote(X, Y)
    return X @ Y


@fusible
def at_least(X: Array, low: Any) -> Array:
    """Unlike the portable `clip`, it never waits for the device."""
    return backend_of(X).xp.where(low > X, low, X)


@fusible
def at_most(X: Array, high: Any) -> Array:
    return backend_of(X).xp.where(high < X, high, X)

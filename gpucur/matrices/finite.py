"""What becomes of values that are not finite: an error if they can be seen, else NaN."""

import math

from gpucur.backends import Array, backend_of
from gpucur.matrices.protocol import Matrix, overridable


def require_finite(size: Array, name: str = "A") -> Array:
    """Raise unless `size`, a norm of the input, is finite. If it is traced, return the flags."""
    backend = backend_of(size)
    # The margin keeps products with random vectors in range too.
    limit = float(backend.xp.finfo(size.dtype).max) / 16
    if backend.is_traced(size):
        return size < limit
    largest = largest_of(size)
    if math.isnan(largest):
        raise ValueError(f"{name} contains NaN or infinity. Remove or fill those entries.")
    if largest >= limit:
        raise ValueError(f"The norm of {name} overflows {size.dtype}. Scale {name} down first.")
    return True


def largest_of(values: Array) -> float:
    """Of one for each batch item; NaN if any is. For a single one, JAX compiles nothing."""
    backend = backend_of(values)
    xp, values = backend.xp, backend.constant(values)
    if not values.ndim:
        return float(values)
    return float(xp.where(xp.any(xp.isnan(values)), math.nan, xp.max(values)))


def entry_noise(A: Matrix) -> float:
    """The eps to judge A's entries by. One rounding to a coarser dtype is far milder than the many
    roundings of a factorisation in it, which the multiples of eps allow for."""
    return max(A.backend.eps(A.dtype), A.frame.rounding / 16)


def nan_unless(valid: Array, X: Array) -> Array:
    """`X`, with NaN in the batch items that are not `valid`: under `jit` nothing can raise."""
    backend = backend_of(X)
    if not backend.is_traced(valid):
        return X
    flags = backend.xp.reshape(valid, (*valid.shape, *[1] * (X.ndim - valid.ndim)))
    return backend.xp.where(flags, X, math.nan)


@overridable
def checked_entries(A: Matrix) -> Array:
    """Raise unless every entry is finite; if they are traced, return the flags.

    A matrix that is dear to read may put this off until it is first read.
    """
    return require_finite(A.norm())

"""When a small Gram matrix of single precision is better formed in double."""

from typing import Any

from gpucur.backends import Array, backend_of
from gpucur.backends.workers import known_size

#: The most multiplications. At a T4's peak rate in double precision, they would take a millisecond.
_MOST_WORK = 2**27


def gram_dtype(X: Array) -> Any:
    """For `X @ X^H`. Double precision holds the square of any condition number that single has.

    That spares second passes and fallbacks, whose launches a GPU takes longer for.
    """
    backend = backend_of(X)
    is_small = known_size(X.shape) * X.shape[-2] <= _MOST_WORK
    return backend.double_dtype(X.dtype) if backend.on_gpu and is_small else X.dtype

"""Refusing what the memory cannot hold, before any work."""

import math

from gpucur.backends import Array
from gpucur.backends.workers import known_size
from gpucur.matrices.protocol import Matrix, overridable


def fits(A: Matrix, entries: int) -> bool:
    """Whether the memory can hold `entries` numbers for each batch item of `A`."""
    return _bytes(A, entries) <= (A.backend.memory() or math.inf)


def require_memory(A: Matrix, entries: int, what: str) -> None:
    if not fits(A, entries):
        raise MemoryError(
            f"{what} would need {_bytes(A, entries) / 1e9:,.1f} GB, but the memory holds "
            f"{(A.backend.memory() or 0) / 1e9:,.1f} GB. "
            "Ask for a lower rank, or use single precision."
        )


@overridable
def whole(A: Matrix, purpose: str, advice: str) -> Array:
    """`to_dense`, for a `purpose` that needs it, or a refusal that ends in `advice`."""
    m, n = A.shape[-2:]
    require_memory(A, 3 * m * n + 3 * min(m, n) ** 2, "A full factorisation")
    return A.to_dense()


def _bytes(A: Matrix, entries: int) -> int:
    return entries * known_size(A.shape[:-2]) * A.backend.item_bytes(A.dtype)

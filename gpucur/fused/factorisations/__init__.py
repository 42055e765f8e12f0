"""QR, SVD and LU of arrays that are small or thin."""

from collections.abc import Callable
from typing import Any, TypeVar

from gpucur.backends import Array, backend_of
from gpucur.fused.dispatch import fused
from gpucur.fused.entrywise import as_divisor

T = TypeVar("T")


@fused
def direct(X: Array, name: str) -> tuple[Array, ...] | None:
    """The "qr" or "svd" of a valid `X` if one native call beats the general path."""
    return None


@fused
def guarded_or_robust(
    X: Array, guarded: Callable[..., T], robust: Callable[..., T], *more: Array
) -> T:
    """Of two ways to factor a constant `X`, the one that suits the back end. Both take `X, *more`.

    The first is a little faster, but its checks and its fallback take long to compile.
    """
    return guarded(X, *more)


@fused
def householder_lq(X: Array) -> tuple[Array, Array]:
    """`X = L Q`, with orthonormal rows in `Q` whatever the rank of `X`."""
    Q, R = backend_of(X).xp.linalg.qr(X.mT)
    return R.mT, Q.mT


@fused
def reduced_svd(X: Array) -> tuple[Array, Array, Array]:
    U, s, Vh = backend_of(X).xp.linalg.svd(X, full_matrices=False)
    return U, s, Vh


@fused
def solve_definite(A: Array, b: Array) -> Array:
    """`inv(A) @ b`, for a large batch of small positive definite matrices, each with one column."""
    return backend_of(A).xp.linalg.solve(A, b)


@fused
def lu_pivots(X: Array) -> Array:
    """The columns that partial pivoting picks for the rows of the wide `X`, in order."""
    backend = backend_of(X)
    xp = backend.xp
    *batch, count, n = X.shape
    places, steps = backend.arange(n), backend.arange(count)

    def step(i: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        # Left-looking: `multipliers` holds the eliminated rows, each over its pivot, and
        # `inverse` inverts their unit triangle on the pivot columns.
        multipliers, inverse, pivots, taken = state
        row = backend.slice(X, i, 1, -2)
        done = backend.filled(multipliers, i)
        weights = backend.take_columns(row, pivots).mT @ inverse.mT
        row = (row - weights[..., : done.shape[-2]] @ done)[..., 0, :]
        pivot = xp.argmax(xp.where(taken, -1.0, xp.abs(row)), axis=-1, keepdims=True)
        row = xp.where(taken, 0.0, row / as_divisor(backend.take(row, pivot)))
        unit = backend.cast(steps == i, X.dtype)
        inverse = backend.set_rows(
            inverse, i, unit - backend.take_columns(multipliers, pivot) @ inverse
        )
        multipliers = backend.set_rows(multipliers, i, row[..., None, :])
        pivots = xp.where(steps == i, pivot, pivots)
        return multipliers, inverse, pivots, taken | (places == pivot)

    start: tuple[Array, ...] = (
        backend.zeros(X.shape, X.dtype),
        backend.zeros((*batch, count, count), X.dtype),
        backend.zeros((*batch, count), places.dtype),
        backend.zeros((*batch, n), xp.bool),
    )
    return backend.loop(0, count, step, start)[2]

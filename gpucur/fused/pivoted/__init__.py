"""Pivoted QR factorisations in one native call, for arrays within the back end's `direct_work`.

There is no portable form: a back end without one leaves all matrices to the sweep's rounds.
"""

from gpucur.backends import Array
from gpucur.fused.dispatch import fused


@fused
def direct_sweep(X: Array, count: int, unit: Array, noise: Array) -> tuple[Array, ...] | None:
    """The `pivots, Q, R, gains, squares` of a sweep's `State`, with room for `count`.

    Squares are relative to that of `unit`. It stops at a pivot whose square is within its `noise`.
    """
    return None


@fused
def direct_interpolation(
    X: Array, count: int, spare: int, tol: float
) -> tuple[Array, Array, float] | None:
    """The indices, coefficients and measured relative error of one matrix; None if it is unusual.

    Of up to `count + spare` pivots, the least useful are dropped until `count` are left, and then
    for as long as `tol` allows. It leaves to the general path a matrix that is not finite or is of
    extreme size, and one whose error reaches rounding level first.
    """
    return None


@fused
def falls_fast(X: Array, count: int) -> bool:
    """Whether `count` pivots leave under about a hundredth of one matrix, by a quick estimate."""
    return False

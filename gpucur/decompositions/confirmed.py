"""The rank that meets a tolerance, as far as fresh random rows and columns can tell."""

from collections.abc import Callable
from typing import Any, TypeVar

from gpucur.backends import Array, Random
from gpucur.decompositions.tolerance import checked_tol, warn_below_rounding
from gpucur.fused import as_divisor
from gpucur.matrices import DenseMatrix, Matrix
from gpucur.results import Approximation
from gpucur.selection.cross import checked_parts
from gpucur.selection.uniform import Uniform

Result = TypeVar("Result", bound=Approximation)

_FIRST_RANK = 8
_FEWEST_PROBES = 64
#: The share of `tol` that a sample must meet. It mostly misses the few rows that err most.
_MARGIN = 0.5


def confirm_tolerance(
    A: Matrix, tol: Any, ceiling: int | None, random: Random, decompose: Callable[[int], Result]
) -> Result:
    """`decompose(rank)`, for a rank that grows until the estimated error is within `tol`."""
    backend = A.backend
    limit, rounding = min(ceiling or A.shape[-1], *A.shape[-2:]), 30 * backend.eps(A.dtype)
    rank, before = min(_FIRST_RANK, limit), 1.0
    while True:
        result = decompose(rank)
        errors = _estimate(*backend.constant((A, result)), max(_FEWEST_PROBES, rank), random)
        tol, error = checked_tol(errors, tol), float(backend.xp.max(errors))
        if error <= _MARGIN * tol or rank == ceiling:
            return result
        if rank == limit or error < rounding or before < error < 100 * rounding:
            if error > tol:
                warn_below_rounding(tol, A.dtype, f"and the relative error is about {error:.1e}")
            return result
        rank, before = min(rank + (rank + 1) // 2, limit), error


def _estimate(A: Matrix, result: Approximation, probes: int, random: Random) -> Array:
    """The larger of the relative errors that rows and columns suggest."""
    backend, frame, (left, right) = A.backend, result._frame, result._two_factors()
    left, right = frame.rows.scatter(left, -2), frame.columns.scatter(right, -1)
    errors, sizes = [], []
    for side, P, Q in ((A, left, right), (A.T, right.mT, left.mT)):
        count = min(probes, side.shape[-2])
        rows = Uniform().columns(side.T, count, random)
        checked_parts(R := side.rows(rows))
        share = (count / side.shape[-2]) ** 0.5
        errors.append(DenseMatrix(R - backend.take_rows(P, rows) @ Q).norm() / share)
        sizes.append(DenseMatrix(R).norm() / share)
    return backend.xp.maximum(*errors) / as_divisor(backend.xp.minimum(*sizes))

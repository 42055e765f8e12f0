"""Keeps ordinary rows and columns from being lost in the rounding error of a few huge ones."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from gpucur.backends import Array, backend_of
from gpucur.fused import scaled_norms
from gpucur.linalg.balance import (
    DIM,
    Balance,
    balance_of,
    balance_of_cross,
    cross_lead,
    looks_lopsided,
)
from gpucur.matrices import Matrix, fits
from gpucur.matrices.frame import Axis, Frame
from gpucur.results import CUR, Approximation, Interpolative
from gpucur.results.residual import framed_error
from gpucur.selection import Selector

Result = TypeVar("Result", CUR, Interpolative)


def with_balance(
    A: Matrix, selector: Selector, count: int, decompose: Callable[[Matrix], Result], wanted: bool
) -> Result:
    """`decompose` of A with rescaled rows and columns, scaled back.

    Where values can be seen, A itself is tried first, and kept unless its result shows a need.
    """
    if not (wanted and selector.may_rescale):
        return decompose(A)
    backend = A.backend

    def balanced() -> Result:
        balance = (balance_of if selector.reads_all else balance_of_cross)(A, count)
        result: Result = _scale_back(decompose(balance.of(A)), A, balance)
        return result

    if backend.is_traced(A):
        return balanced()
    plain = decompose(A)
    if not selector.reads_all:
        factors = backend.constant(plain._two_factors())
        return (
            balanced()
            if backend.run(_has_giants, *factors, count=count, lead=cross_lead(A))
            else plain
        )
    if not looks_lopsided(A, count) or not fits(A, 4 * count * sum(A.shape[-2:])):
        return plain
    # An error well above rounding says that the rank ran out before the ordinary ones' turn came.
    at_rounding = selector.may_miss or backend.xp.any(
        _error(plain, A) <= DIM * backend.eps(A.dtype) * A.norm()
    )
    return balanced() if at_rounding else plain


def _has_giants(left: Array, right: Array, *, count: int, lead: float) -> Array:
    """Whether a row or column of `left @ right` is `lead` times the `count`-th largest."""
    backend = backend_of(left)
    found = False
    lengths = scaled_norms(left, -2)[..., None], scaled_norms(right, -1)[..., None]
    for side, other in ((left.mT, lengths[1]), (right, lengths[0])):
        sizes = scaled_norms(side * other, -2)
        ranked = backend.take(sizes, backend.largest(sizes, min(count, sizes.shape[-1])))
        found = found | backend.xp.any(ranked[..., 0] > lead * ranked[..., -1])
    return found


def _error(result: Approximation, A: Matrix) -> Array:
    """Like `result.error`, for an A that may lack its empty rows and columns."""
    fixed, factors = A.backend.constant((A, result._two_factors()))
    return A.backend.run(framed_error, fixed, factors, frame=_inside(result, A))


def _inside(result: Approximation, A: Matrix) -> Frame:
    """Where the result's factors sit in A."""
    rows, columns = (
        Axis() if own.places is None else Axis(outer.inner(own.places), size)
        for own, outer, size in (
            (result._frame.rows, A.frame.rows, A.shape[-2]),
            (result._frame.columns, A.frame.columns, A.shape[-1]),
        )
    )
    return Frame(rows, columns)


def _scale_back(result: Any, A: Matrix, balance: Balance) -> Any:
    take = A.backend.take
    frame = result._frame
    inside = _inside(result, A)
    down = inside.rows.gather(balance.down, -1)
    across = inside.columns.gather(balance.across, -1)
    columns = take(across, frame.columns.inner(result._chosen()["columns"]))[..., None]
    if isinstance(result, Interpolative):
        skeleton = result._skeleton / down[..., None] / columns.mT
        coefficients = result._coefficients / across[..., None, :] * columns
        return replace(result, _skeleton=skeleton, _coefficients=coefficients)
    rows = take(down, frame.rows.inner(result.row_indices))[..., None]
    return replace(
        result,
        _C=result._C / down[..., None] / columns.mT,
        U=result.U * columns * rows.mT,
        _R=result._R / across[..., None, :] / rows,
        _column_basis=result._column_basis / down[..., None],
        _row_basis=result._row_basis / across[..., None, :],
        _row_predictor=result._row_predictor * columns,
        _column_predictor=result._column_predictor * rows.mT,
    )

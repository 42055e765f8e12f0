"""Decomposing again if small rows or columns were lost in the rounding error of large ones."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

from gpucur.backends import Array, backend_of
from gpucur.fused import abs2, as_divisor
from gpucur.linalg.balance import DIM, Balance, equalising, looks_lopsided, one_sided
from gpucur.matrices import Matrix
from gpucur.matrices.frame import Axis, Frame
from gpucur.matrices.scaled import scaled
from gpucur.results import CUR, Approximation, Interpolative
from gpucur.results.residual import framed_error
from gpucur.selection import SELECTORS, Selector

Result = TypeVar("Result", CUR, Interpolative)


def at_every_scale(
    A: Matrix,
    valid: Array,
    selector: Selector,
    count: int,
    decompose: Callable[[Matrix, Balance | None], Result],
) -> Result:
    """`decompose(A, None)`; or a result that is better for each row's and column's own size.

    `valid` is the outcome of the check of A's values. A user's own selector sees only A itself.
    """
    backend, ours = A.backend, selector.name in SELECTORS
    if ours and backend.is_traced(valid):
        return decompose(A, Balance.of(A, count))
    result = decompose(A, None)
    if not ours or (not selector.may_miss and _plainly_inexact(result, A)) or not looks_lopsided(A):
        return result
    fixed: Matrix = backend.constant(A)
    xp, eps = backend.xp, backend.eps(A.dtype)
    error, rounding = _error(result, fixed), eps * A.norm()
    # An error well above rounding says that the rank ran out before the small ones' turn came.
    if not (selector.may_miss or xp.any(error <= DIM * rounding)):
        return result
    sides = equalising(fixed)
    weightings: list[tuple[Array, Array]] = [sides, *one_sided(fixed)]
    views = [(scaled(fixed, down, across), down, across) for down, across in weightings]

    def own_error(result: Result) -> Array:
        return sum(xp.max(_error(result, *view) / as_divisor(view[0].norm())) for view in views)

    def attempts() -> Iterator[Result]:
        """The first is best if the rank suffices for all. The second puts the large first."""
        equalised = scaled(A, *sides).changed(norms=views[0][0].norms)
        yield _unscaled(decompose(equalised, None), A, *sides)
        with contextlib.suppress(MemoryError):  # Its factors are dense even if A is sparse.
            yield decompose(A, Balance.of(A, count))

    least, others = own_error(result), attempts()
    allowed = xp.minimum(2 * error, error + DIM * rounding) + 30 * rounding
    while least > 100 * eps and (other := next(others, None)) is not None:
        if xp.all(_error(other, fixed) <= allowed) and (own := own_error(other)) < least:
            result, least = other, own
    return result


def _error(result: Approximation, A: Matrix, down: Array = None, across: Array = None) -> Array:
    """Like `result.error`, for an A that may be scaled, or lack its empty rows and columns."""
    frame, (left, right) = _inside(result, A), result._two_factors()
    if down is not None:
        left = left * frame.rows.gather(down, -1)[..., None]
        right = right * frame.columns.gather(across, -1)[..., None, :]
    return A.backend.run(framed_error, A, A.backend.constant((left, right)), frame=frame)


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


def _plainly_inexact(result: Approximation, A: Matrix) -> bool:
    """By Pythagoras, with no pass over A."""
    if not isinstance(result, CUR) or result.core != "projection":
        return False
    return bool(A.backend.run(_loses_much, *A.backend.constant((result._middle, A.norm()))))


def _loses_much(middle: Array, norm: Array) -> Array:
    backend = backend_of(middle)
    kept = backend.xp.sum(abs2(middle / as_divisor(norm)[..., None, None]), axis=(-2, -1))
    return backend.xp.all(kept < 1 - 2 * backend.eps(middle.dtype) ** 0.5)


def _unscaled(result: Any, A: Matrix, down: Array, across: Array) -> Any:
    """From the result for `diag(down) @ A @ diag(across)`. Powers of two keep A's own entries."""
    take, frame = A.backend.take, result._frame
    inside = _inside(result, A)
    down, across = inside.rows.gather(down, -1), inside.columns.gather(across, -1)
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

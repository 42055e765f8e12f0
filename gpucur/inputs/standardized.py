"""A matrix with its columns centred and scaled."""

from dataclasses import dataclass
from typing import Any, Literal

from gpucur import arguments
from gpucur.backends import Array, backend_of, entry_point
from gpucur.fused import real_part
from gpucur.inputs.conversion import as_matrix
from gpucur.inputs.view import View
from gpucur.matrices import Matrix
from gpucur.matrices.operator import OperatorMatrix
from gpucur.matrices.standardized import Change, Moments, changed_columns, column_moments
from gpucur.typing import MatrixLike


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Standardized(View):
    """A view of a matrix, in which each column has mean zero and deviation one.

    It takes one pass for the means and deviations. A sparse matrix stays sparse, and one on disk or
    on Dask stays there. Results are those of the standardised matrix, and keep its labels, `means`
    and `scales`.

    Parameters
    ----------
    A : matrix, shape (..., m, n)
    center : bool
        Subtract each column's mean. A constant column then becomes zero.
    scale : bool
        Divide each column by its standard deviation, unless it is constant up to rounding.
    missing : {"raise", "mean"}
        "mean" lets a NaN count as the mean of the other entries of its column.

    Attributes
    ----------
    means, scales : arrays, shape (..., n)
        A is `view * scales + means`. They are zeros without `center`, and ones without `scale`.

    Examples
    --------
    >>> import gpucur
    >>> S = gpucur.Standardized([[1.0, 100.0, 7.0], [3.0, 500.0, 7.0]])
    >>> S.to_dense()
    array([[-1., -1.,  0.],
           [ 1.,  1.,  0.]])
    >>> gpucur.interpolative(S, 1).means
    array([  2., 300.,   7.])
    """

    means: Array
    scales: Array

    def __init__(
        self,
        A: MatrixLike,
        center: bool = True,
        scale: bool = True,
        missing: Literal["raise", "mean"] = "raise",
    ) -> None:
        center, scale = arguments.flag("center", center), arguments.flag("scale", scale)
        fills = arguments.choice("missing", missing, ("raise", "mean")) == "mean"
        matrix, means, scales = _standardized(A, center, scale, fills)
        vars(self).update(_matrix=matrix, means=means, scales=scales)


@entry_point
def _standardized(A: Any, center: bool, scale: bool, fills: bool) -> tuple[Matrix, Array, Array]:
    matrix = as_matrix(A, missing=fills)
    if isinstance(matrix, OperatorMatrix):
        raise ValueError("Standardized needs the entries. Pass the matrix, and no operator.")
    backend = matrix.backend
    moments = backend.run(_moments, matrix)
    if not backend.is_traced(moments):
        _require_sound(matrix, moments, fills)
    change, means, scales = backend.run(_change, moments, center=center, scale=scale, fills=fills)
    return changed_columns(matrix, change), means, scales


def _moments(A: Matrix) -> Moments:
    count, centre, rest, deviation = column_moments(A)
    return Moments(real_part(count), centre, rest, real_part(deviation))


def _require_sound(A: Matrix, moments: Moments, fills: bool) -> None:
    xp = A.backend.xp
    faults = {
        "infinity, or values whose range overflows. Remove those": ~xp.isfinite(moments.deviation)
    }
    if not fills:
        # A count in single precision may have been rounded. The view then keeps its NaN.
        short = moments.count < A.shape[-2] * (1 - A.backend.eps(A.dtype))
        faults["NaN. Fill those entries, or pass missing='mean'"] = short
    for fault, flags in faults.items():
        if xp.any(flags):
            first = xp.nonzero(flags)[-1][:1]
            labels = A.frame.columns.named(first)
            name = int(first[0]) if labels is None else labels.tolist()[0]
            raise ValueError(f"Column {name!r} of A contains {fault}.")


def _change(
    moments: Moments, *, center: bool, scale: bool, fills: bool
) -> tuple[Change, Array, Array]:
    """And the means and scales that undo it."""
    backend = backend_of(moments.centre)
    _, centre, rest, deviation = moments
    xp = backend.xp
    mean = centre + rest
    ones = backend.xp.ones_like(deviation)
    constant = deviation <= backend.eps(mean.dtype) * xp.abs(mean)
    scales = xp.where(constant, ones, deviation) if scale else ones
    zeros = xp.zeros_like(mean)
    if center:
        weight = xp.where(constant, 0.0, 1 / scales)
        return Change(centre, rest, weight, zeros if fills else None), mean, scales
    return Change(zeros, zeros, 1 / scales, mean / scales if fills else None), zeros, scales

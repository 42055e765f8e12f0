"""The result of `interpolative`."""

import functools
from dataclasses import dataclass
from typing import Any

from gpucur.backends import Array, entry_point, static
from gpucur.backends.remarks import remark
from gpucur.results.decomposition import Decomposition
from gpucur.typing import AxisName


@dataclass(frozen=True, eq=False, repr=False)
class Interpolative(Decomposition):
    """`A ~ skeleton @ coefficients` for columns, `A ~ coefficients @ skeleton` for rows.

    Attributes
    ----------
    indices : integer array, shape (..., k)
    skeleton : array, shape (..., m, k) for columns and (..., k, n) for rows
        A's own columns or rows.
    coefficients : array, shape (..., k, n) for columns and (..., m, k) for rows
        The least-squares coefficients. At `indices` they are the identity.
    axis : str
        "columns" or "rows".
    method : str
        The selector that ran.
    swaps : int or None
        How many swaps `spectrum_revealing` made, in all the items of a batch.
    """

    indices: Array
    _skeleton: Array
    _coefficients: Array
    axis: AxisName = static()
    method: str = remark()
    swaps: int | None = remark(None)

    @functools.cached_property
    @entry_point
    def skeleton(self) -> Any:
        """The chosen columns or rows: sparse or a DataFrame, if A was."""
        own = self._frame.own_columns if self.axis == "columns" else self._frame.own_rows
        return own(self._skeleton, self.indices)

    @functools.cached_property
    @entry_point
    def coefficients(self) -> Array:
        """The least-squares coefficients, as a dense array."""
        if self.axis == "columns":
            return self._frame.columns.scatter(self._coefficients, -1)
        return self._frame.rows.scatter(self._coefficients, -2)

    def _factors(self) -> tuple[Array, ...]:
        if self.axis == "columns":
            return self._skeleton, self._coefficients
        return self._coefficients, self._skeleton

    def _chosen(self) -> dict[str, Array]:
        return {self.axis: self.indices}

    def _details(self) -> dict[str, Any]:
        return {"axis": self.axis, "method": self.method}

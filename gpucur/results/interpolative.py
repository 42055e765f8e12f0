"""The result of `interpolative`."""

from dataclasses import dataclass
from typing import Any

from gpucur.backends import Array, static
from gpucur.results.approximation import Approximation


@dataclass(frozen=True, eq=False, repr=False)
class Interpolative(Approximation):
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
    """

    indices: Array
    skeleton: Array
    coefficients: Array
    axis: str = static()
    method: str = static()

    def _factors(self) -> tuple[Array, ...]:
        if self.axis == "columns":
            return self.skeleton, self.coefficients
        return self.coefficients, self.skeleton

    def _details(self) -> dict[str, Any]:
        return {"axis": self.axis, "method": self.method}

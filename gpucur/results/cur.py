"""The result of `cur`."""

from dataclasses import dataclass
from typing import Any

from gpucur.backends import Array, static
from gpucur.results.approximation import Approximation


@dataclass(frozen=True, eq=False, repr=False)
class CUR(Approximation):
    """`A ~ C @ U @ R`, held as two orthonormal bases and a small matrix.

    Attributes
    ----------
    col_indices, row_indices : integer arrays, shapes (..., c) and (..., r)
    C, R : arrays, shapes (..., m, c) and (..., r, n)
        A's own columns and rows, unscaled.
    U : array, shape (..., c, r)
        For inspection. It is ill-conditioned exactly when the approximation is good, so
        `C @ U @ R` loses digits that `to_dense()` and `@` keep.
    method : str
        The selector that ran, or "given" if all the indices were passed in.
    core : str
        "projection" or "intersection".
    """

    col_indices: Array
    row_indices: Array
    C: Array
    U: Array
    R: Array
    _column_basis: Array
    _middle: Array
    _row_basis: Array
    method: str = static()
    core: str = static()

    def _factors(self) -> tuple[Array, ...]:
        return self._column_basis, self._middle, self._row_basis

    def _details(self) -> dict[str, Any]:
        n_cols, n_rows = self.U.shape[-2:]
        return {"n_cols": n_cols, "n_rows": n_rows, "method": self.method, "core": self.core}

"""The result of `cur`."""

import functools
from dataclasses import dataclass, replace
from typing import Any

from gpucur import arguments
from gpucur.backends import Array, backend_of, entry_point, static
from gpucur.backends.remarks import remark
from gpucur.matrices import require_finite
from gpucur.matrices.frame import Axis, Frame
from gpucur.results.approximation import Product
from gpucur.results.decomposition import Decomposition
from gpucur.typing import ArrayLike, AxisName


@dataclass(frozen=True, eq=False, repr=False)
class CUR(Decomposition):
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
        "projection", "intersection" or "truncated".
    swaps : int or None
        How many swaps `spectrum_revealing` made, in all the items of a batch.
    blocks : integer array or None
        The numbers of the blocks that `block_cur` chose.
    """

    col_indices: Array
    row_indices: Array
    _C: Array
    U: Array
    _R: Array
    _column_basis: Array
    _middle: Array
    _row_basis: Array
    #: `U @ R = _row_predictor @ _row_basis`, and `C @ U = _column_basis @ _column_predictor`.
    _row_predictor: Array
    _column_predictor: Array
    method: str = remark()
    core: str = static()
    swaps: int | None = remark(None)
    blocks: Array | None = None

    @functools.cached_property
    @entry_point
    def C(self) -> Any:
        """The chosen columns: sparse or a DataFrame, if A was."""
        return self._frame.own_columns(self._C, self.col_indices)

    @functools.cached_property
    @entry_point
    def R(self) -> Any:
        """The chosen rows: sparse or a DataFrame, if A was."""
        return self._frame.own_rows(self._R, self.row_indices)

    @entry_point
    def impute(self, values: ArrayLike, axis: AxisName = "rows") -> Array:
        """Predict whole new rows from their entries in the chosen columns: `values @ U @ R`.

        Parameters
        ----------
        values : array, shape (c,) or (..., p, c)
            In the order of `col_indices`, unless they have those columns' labels.
        axis : {"rows", "columns"}
            "columns" predicts new columns instead, from `values` of shape (r,) or (..., r, p).

        Returns
        -------
        array, shape (n,) or (..., p, n); for columns, (m,) or (..., m, p)

        Examples
        --------
        >>> import gpucur
        >>> f = gpucur.cur([[1.0, 2.0, 3.0], [2.0, 4.0, 6.0]], col_indices=[1], rng=0)
        >>> f.impute([20.0])
        array([10., 20., 30.])
        """
        if arguments.choice("axis", axis, ("rows", "columns")) == "rows":
            given = _chosen_axis(self._frame.columns, self.col_indices)
            factors = (self._row_predictor, self._row_basis)
            frame = Frame(given, self._frame.columns)
            prediction = Product(factors, _frame=frame).__rmatmul__(values)
        else:
            given = _chosen_axis(self._frame.rows, self.row_indices)
            factors = self._column_basis, self._column_predictor
            prediction = Product(factors, _frame=Frame(self._frame.rows, given)) @ values
        xp = backend_of(prediction).xp
        require_finite(
            xp.max(xp.where(xp.isfinite(prediction), 0.0, xp.abs(prediction) * xp.nan)), "values"
        )
        return prediction

    def _transposed(self) -> "CUR":
        return replace(
            self,
            col_indices=self.row_indices,
            row_indices=self.col_indices,
            _C=self._R.mT,
            U=self.U.mT,
            _R=self._C.mT,
            _column_basis=self._row_basis.mT,
            _middle=self._middle.mT,
            _row_basis=self._column_basis.mT,
            _row_predictor=self._column_predictor.mT,
            _column_predictor=self._row_predictor.mT,
            _frame=self._frame.T,
        )

    def _factors(self) -> tuple[Array, ...]:
        return self._column_basis, self._middle, self._row_basis

    def _chosen(self) -> dict[str, Array]:
        return {"columns": self.col_indices, "rows": self.row_indices}

    def _details(self) -> dict[str, Any]:
        n_cols, n_rows = self.U.shape[-2:]
        details = {"n_cols": n_cols, "n_rows": n_rows, "method": self.method, "core": self.core}
        return details if self.swaps is None else details | {"swaps": self.swaps}


def _chosen_axis(axis: Axis, indices: Array) -> Axis:
    return Axis(labels=axis.named(indices) if indices.ndim == 1 else None)

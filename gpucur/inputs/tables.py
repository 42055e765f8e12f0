"""The values of pandas and Polars tables, with errors that name the column at fault."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucur.backends import Array


def is_sparse(table: Any) -> bool:
    """Whether every column is sparse, with zeros left out."""
    fills = [getattr(dtype, "fill_value", None) for dtype in table.dtypes]
    return bool(fills) and all(isinstance(f, int | float | np.number) and f == 0 for f in fills)


def sparse_values(table: Any, name: str) -> Any:
    from scipy.sparse import csc_array

    columns = [(label, column.array) for label, column in table.items()]
    values = [_check_column(array.sp_values, label, name, False) for label, array in columns]
    rows = [array.sp_index.to_int_index().indices for _, array in columns]
    starts = np.cumsum([0, *map(len, rows)])
    return csc_array((np.concatenate(values), np.concatenate(rows), starts), shape=table.shape)


def dense_values(
    table: Any, name: str, as_array: Callable[[Any, str], Array], missing: bool
) -> Array:
    """With `missing`, missing values become NaN instead of an error."""
    plain = all(
        isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in set(table.dtypes)
    )
    if plain and (values := table.to_numpy()).dtype.kind != "O" and np.isfinite(values).all():
        return values
    columns = []
    for label, column in table.items():
        where, absent = f"Column {label!r} of {name}", column.isna().to_numpy(bool)
        if absent.any() and not missing:
            raise ValueError(f"{where} has missing values (NaN). Fill or drop them.")
        values = _check_column(as_array(np.asarray(column[~absent]), where), label, name, missing)
        if absent.any():
            filled = np.full(len(column), np.nan, np.result_type(values.dtype, np.float32))
            filled[~absent] = values
            values = filled
        columns.append(values)
    return np.stack(columns).T if columns else np.empty(table.shape)


def polars_values(table: Any, name: str, missing: bool) -> Array:
    """Like `dense_values`. Polars itself would turn dates into counts of days."""
    columns = []
    for column in table.get_columns():
        if not (column.dtype.is_numeric() or column.dtype.to_python() is bool):
            raise ValueError(
                f"Column {column.name!r} of {name} has dtype {column.dtype}. "
                "Drop it, or encode it as numbers."
            )
        unusual = column.null_count() or column.dtype.is_decimal() or "128" in str(column.dtype)
        values = (
            column.cast(float) if unusual and not column.dtype.is_float() else column
        ).to_numpy()
        columns.append(_check_column(values, column.name, name, missing))
    return np.stack(columns).T if columns else np.empty(table.shape)


def _check_column(values: Array, label: Any, name: str, missing: bool) -> Array:
    where = f"Column {label!r} of {name}"
    if values.dtype.kind not in "biufc":
        raise ValueError(f"{where} has dtype {values.dtype}. Drop it, or encode it as numbers.")
    if not missing and not np.isfinite(values).all():
        fault = "missing values (NaN)" if np.isnan(values).any() else "infinity"
        raise ValueError(f"{where} contains {fault}. Remove or fill those entries.")
    return values

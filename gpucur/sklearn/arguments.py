"""From scikit-learn's conventions to gpucur's."""

from typing import Any

import numpy as np

from gpucur.inputs.conversion import as_array
from gpucur.inputs.labels import is_instance


def as_rng(random_state: Any) -> Any:
    """Unlike in scikit-learn, None leaves NumPy's global state alone."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return random_state


def numeric(X: Any) -> Any:
    """`X`, unless it is a table with a column of other things, which the error then names."""
    if is_instance(X, "polars", "DataFrame"):
        as_array(X.head(0) if X.width else X, "X")
    elif is_instance(X, "pandas", "DataFrame"):
        for place, dtype in enumerate(X.dtypes):
            if dtype.kind in "mM" or (
                dtype.kind not in "biufc" and not _converts(X.iloc[:, place])
            ):
                as_array(X.iloc[:, [place]], "X")
    return X


def _converts(column: Any) -> bool:
    """scikit-learn reads numbers that are held as text."""
    try:
        np.asarray(column, float)
    except (TypeError, ValueError):
        return False
    return True

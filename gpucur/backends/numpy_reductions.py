"""NumPy, with thinner wrappers around its reductions: on small arrays, those set the time."""

import types
from typing import Any

import numpy as np

from gpucur.backends.control import Array


def _reduction(operation: Any, **fixed: Any) -> Any:
    def reduce(X: Array, axis: Any = None, **options: Any) -> Array:
        return operation.reduce(X, axis, **fixed, **options)

    return reduce


def _cumulative_sum(
    X: Array, *, axis: int | None = None, dtype: Any = None, include_initial: bool = False
) -> Array:
    if include_initial:
        return np.cumulative_sum(X, axis=axis, dtype=dtype, include_initial=True)
    return X.cumsum(axis, dtype)


def _flip(X: Array, axis: Any = None) -> Array:
    return X[..., ::-1] if axis == -1 else np.flip(X, axis)


NAMESPACE = types.ModuleType(np.__name__)
vars(NAMESPACE).update(
    vars(np),
    sum=_reduction(np.add),
    max=_reduction(np.maximum),
    min=_reduction(np.minimum),
    any=_reduction(np.logical_or, dtype=bool),
    all=_reduction(np.logical_and, dtype=bool),
    cumulative_sum=_cumulative_sum,
    flip=_flip,
)

"""Indices as users give them: positions, labels, or a mask."""

from collections.abc import Set
from typing import Any

import numpy as np

from gpucur.backends import NUMPY, Array, backend_of, is_array
from gpucur.inputs.labels import is_instance, match_labels, places_of
from gpucur.inputs.operands import require_same_library
from gpucur.matrices import Matrix


def column_indices(A: Matrix, values: Any, name: str) -> Array:
    """`values` as indices of columns of `A`, with its batch axes. Host values suit any back end."""
    backend = A.backend
    indices = _as_array(A, values, name)
    source = backend_of(indices)
    shape = tuple(indices.shape)
    batch = A.shape[:-2]
    n = A.shape[-1]
    if not shape or shape[-1] == 0 or shape[:-1] not in ((), batch):
        raise ValueError(
            f"{name} has shape {shape}. Pass a non-empty list of indices"
            + (f", or one for each item of the batch {batch}." if batch else ".")
        )
    if not source.xp.isdtype(indices.dtype, "integral"):
        raise TypeError(
            f"{name} must hold integers, got dtype {indices.dtype}. "
            "For a boolean mask, pass numpy.flatnonzero(mask)."
        )
    if not source.is_traced(indices):
        for extreme in (int(source.xp.min(indices)), int(source.xp.max(indices))):
            if not 0 <= extreme < n:
                raise ValueError(
                    f"{name} holds {extreme}, which is out of range. "
                    f"Pass indices from 0 to {n - 1}."
                )
    xp = backend.xp
    indices = xp.broadcast_to(backend.asarray(indices), (*batch, shape[-1]))
    return xp.astype(indices, backend.default_dtype("indexing"), copy=True)


def column_mask(A: Matrix, values: Any, name: str) -> Array | None:
    """`values` with A's batch axes, if they are a boolean mask of its columns."""
    mask = _as_array(A, match_labels(values, -1, A.frame.columns.labels, name), name)
    if mask.dtype != backend_of(mask).xp.bool:
        return None
    shape = (*A.shape[:-2], A.shape[-1])
    if tuple(mask.shape) not in (shape, shape[-1:]):
        raise ValueError(
            f"{name} is a mask of shape {tuple(mask.shape)}. Pass one of length {shape[-1]}, "
            "or indices."
        )
    return A.backend.xp.broadcast_to(A.backend.asarray(mask), shape)


def is_empty(values: Any) -> bool:
    """Whether `values` name no index, as None and an empty list do."""
    if hasattr(values, "shape"):
        return tuple(values.shape)[-1:] == (0,)
    return values is None or (hasattr(values, "__len__") and not len(values))


def in_range(A: Matrix, indices: Array) -> Array:
    """For each batch item, whether all the column `indices` exist: traced ones may not."""
    return A.backend.xp.all((indices >= 0) & (indices < A.shape[-1]), axis=-1)


def _as_array(A: Matrix, values: Any, name: str) -> Array:
    """With positions in the place of labels."""
    if is_array(values) and backend_of(values) is not NUMPY:
        require_same_library(backend_of(values), A.backend, name)
        return values
    labels = A.frame.columns.labels
    if labels is not None and is_instance(values, "pandas", "Index") and values.dtype != bool:
        return places_of(values, labels, name)
    array = np.asarray(sorted(values) if isinstance(values, Set) else values)
    if array.dtype.kind not in "OUSTMm" or not array.ndim:
        return array
    if labels is None:
        raise TypeError(
            f"{name} must hold integers, since the matrix has no labels there. "
            f"Got dtype {array.dtype}."
        )
    return places_of(array.ravel(), labels, name).reshape(array.shape)

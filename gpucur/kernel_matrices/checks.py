"""What a kernel matrix can be masked by, or combined with."""

from typing import Any

from gpucur.backends import (
    Array,
)
from gpucur.inputs.conversion import fetch
from gpucur.inputs.labels import match_labels, unwrap
from gpucur.inputs.operands import to_backend


def as_mask(K: Any, mask: Any, labels: Any, size: int) -> Array:
    """As a column beside `size` points."""
    backend, shape = K.backend, (*K.shape[:-2], size)
    mask = to_backend(fetch(unwrap(match_labels(mask, -1, labels, "mask"))), backend, "mask")
    if "bool" not in str(mask.dtype):
        raise TypeError(f"mask has dtype {mask.dtype}. Pass booleans, false for padding.")
    pairs = zip(mask.shape[::-1], shape[::-1], strict=False)
    if (
        mask.shape[-1:] != (size,)
        or mask.ndim > len(shape)
        or any(a not in (1, b) for a, b in pairs)
    ):
        raise ValueError(
            f"A mask of shape {tuple(mask.shape)} does not fit a matrix of shape {K.shape}. "
            "Pass one boolean for each point. If it is not square, pass column_mask too."
        )
    return backend.cast(backend.xp.broadcast_to(mask, shape), K.centre.dtype)[..., None]


def require_alike(K: Any, other: Any) -> None:
    if K.shape != other.shape:
        raise ValueError(
            f"Cannot combine kernel matrices of shapes {K.shape} and {other.shape}. "
            "Pass two of one shape."
        )
    if K.transposed != other.transposed:
        raise ValueError(
            "Cannot combine a transposed kernel matrix with one that is not. "
            "Write KernelMatrix(Y, X) for KernelMatrix(X, Y).T."
        )
    P, Q = K.sides[0].array, other.sides[0].array
    if _library(K) != _library(other) or P.dtype != Q.dtype:
        raise TypeError(
            f"Cannot combine kernels of {type(P).__name__} points of {P.dtype} and "
            f"{type(Q).__name__} points of {Q.dtype}. Convert them to one library and dtype."
        )
    for own, theirs in (
        (K.frame.rows, other.frame.rows),
        (K.frame.columns, other.frame.columns),
    ):
        if own.labels is not None and theirs.labels is not None and own != theirs:
            raise ValueError(
                "The two kernel matrices have different labels for their points. "
                "Put the points in one order first."
            )


def _library(K: Any) -> Any:
    return type(K.sides[0]), K.backend.xp

"""Noticing that a lazy array gives other values each time that it is computed."""

from typing import Any

import numpy as np

from gpucur.backends import Array, on_host

#: Rows, and columns, that a fingerprint reads of a chunk.
_LINES = 16
#: Rounding may differ between two computations, by this share of a line's size.
_SLACK = 1e-5
_CHANGED = (
    "The Dask array gives other values, or its rows in another order, each time that it is "
    "computed, as after a shuffle. Call persist() on it first, or write it to disk."
)


def fingerprint(chunk: Array, shape: tuple[int, ...]) -> Array:
    """A weighted sum along each of a few columns and rows, and the size of each."""
    if chunk.shape[-2:] != shape:
        raise ValueError(_CHANGED)
    sums, sizes = [], []
    for side in (chunk, chunk.swapaxes(-2, -1)):
        lines = np.asarray(on_host(side[..., :: -(-side.shape[-1] // _LINES)]))
        with np.errstate(all="ignore"):
            lines = np.nan_to_num(
                lines.astype(np.result_type(lines.dtype, float)), posinf=0, neginf=0
            )
            # Measuring from the mean keeps a large offset, as in time stamps, from hiding the rest.
            weights = np.sin(np.arange(lines.shape[-2]) ** 2.0)
            centred = lines - lines.mean(axis=-2, keepdims=True)
            sums.append(weights @ centred)
            spread, size = (np.linalg.norm(X, axis=-2) for X in (centred, lines))
            eps = np.finfo(chunk.dtype).eps if chunk.dtype.kind in "fc" else 0
            sizes.append(_SLACK * spread + 100 * eps * size)
    return np.stack([np.concatenate(sums, axis=-1), np.concatenate(sizes, axis=-1)])


def require_unchanged(seen: dict[Any, Array], prints: dict[Any, Array]) -> None:
    for chunk, found in prints.items():
        first: Array = seen.setdefault(chunk, found)
        # A line that is all rounding error may change entirely.
        slack = first[1].real + _SLACK**2 * first[1].real.max()
        if (np.abs(found[0] - first[0]) > slack).any():
            raise ValueError(_CHANGED)

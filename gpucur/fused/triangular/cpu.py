"""Triangular products on NumPy, whose BLAS offers none."""

import numpy as np

from gpucur.backends import Array

_BAND = 128


def set_mixed(out: Array, column: int, mixer: Array, X: Array, lower: bool) -> Array:
    if not lower:
        return NotImplemented
    window = out[..., column : column + X.shape[-1]]
    for start in range(0, mixer.shape[-2], _BAND):
        band, known = slice(start, start + _BAND), slice(start + _BAND)
        np.matmul(mixer[..., band, known], X[..., known, :], out=window[..., band, :])
    return out


def is_lower(mixer: Array) -> bool:
    bands = range(_BAND, mixer.shape[-1], _BAND)
    return mixer.shape[-2] == mixer.shape[-1] and not any(
        mixer[..., stop - _BAND : stop, stop:].any() for stop in bands
    )

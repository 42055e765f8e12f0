"""Triangular products on NumPy, whose BLAS offers none."""

from typing import Any

import numpy as np

from gpucur.backends import Array

_BAND = 128


def set_mixed(out: Array, row: int, column: int, mixer: Array, X: Array, lower: bool) -> Any:
    if not lower:
        return NotImplemented
    count = mixer.shape[-2]
    window = out[..., row : row + count, column : column + X.shape[-1]]
    size = _BAND if count > 4 * _BAND else _BAND // 2
    for start in range(0, count, size):
        band, known = slice(start, start + size), slice(start + size)
        np.matmul(mixer[..., band, known], X[..., known, :], out=window[..., band, :])
    return out, window


def mixed(mixer: Array, X: Array, lower: bool) -> Array:
    if not lower or mixer.shape[-2] <= _BAND // 2:
        return NotImplemented
    return set_mixed(np.empty((*mixer.shape[:-1], X.shape[-1]), X.dtype), 0, 0, mixer, X, True)[0]


def is_lower(mixer: Array) -> bool:
    bands = range(_BAND // 2, mixer.shape[-1], _BAND // 2)
    return mixer.shape[-2] == mixer.shape[-1] and not any(
        mixer[..., stop - _BAND // 2 : stop, stop:].any() for stop in bands
    )


def triangular_gram(L: Array) -> Array:
    size, gram, width = L.shape[-1], np.empty_like(L), 2 * _BAND
    for start in range(0, size, width):
        band, known = slice(start, start + width), slice(start + width)
        part = L[..., start:, band].conj().mT @ L[..., start:, known]
        gram[..., band, known], gram[..., known, band] = part, part.conj().mT
    return gram

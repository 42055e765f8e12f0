"""The greedy update on CuPy."""

from typing import Any

import cupy
import numpy as np

from gpucur.backends import Array
from gpucur.fused import greedy
from gpucur.fused.launch import checked_on, launch, packed


def _samples(draw: Any) -> Any:
    return [(*(draw(2, 9) for _ in range(5)), draw(2, 1), cupy.asarray([[3], [8]]), 10.0)]


@checked_on(_samples, greedy.greedy_update)
def greedy_update(f: Array, g: Array, w: Array, *rest: Any) -> Any:
    if w.dtype != f.dtype:
        return NotImplemented
    *vectors, pivot, penalty = rest
    arrays = packed(f, g, w, *vectors, pivot.astype(np.int64, copy=False))
    out = launch("greedy", f.shape, f, *arrays, f.shape[-1], np.float64(penalty), outputs=2)
    return out[0], out[1]

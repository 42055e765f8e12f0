"""The loops of a tile, compiled with vector instructions. They release the interpreter's lock."""

import math
from typing import Any

import numba
import numpy as np

# Fused multiply-adds, but no reordering: the rounding tricks below depend on the order.
_compile: Any = numba.njit(nogil=True, cache=True, fastmath={"contract"}, error_model="numpy")

_SERIES_64 = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_SERIES_32 = tuple(np.float32(term) for term in _SERIES_64[-8:])


def _exp(x: Any) -> Any:
    """`exp(x)` for `x <= 0`, as `2^k exp(r)` with `|r| <= log(2) / 2`. Subnormal values become 0.

    Adding a large constant rounds k and leaves it, with the exponent's bias, in the lowest bits.
    log(2) is split in two, so that its leading part times k is exact.
    """
    if isinstance(x, np.float32):
        magic = np.float32(1.5 * 2.0**23 + 127)
        shifted = np.float32(x * np.float32(1.4426950408889634) + magic)
        k = shifted - magic
        r = x - k * np.float32(0.693359375) + k * np.float32(2.1219444005469057e-4)
        total = np.float32(0)
        for term in _SERIES_32:
            total = total * r + term
        power = np.int32(shifted.view(np.int32) << 23).view(np.float32)
        return np.float32(0) if x < np.float32(-87) else total * power
    else:
        wide = np.float64(x * 1.4426950408889634 + (1.5 * 2.0**52 + 1023))
        j = wide - (1.5 * 2.0**52 + 1023)
        s = x - j * 6.93147180369123816490e-01 - j * 1.90821492927058770002e-10
        series = 0.0
        for coefficient in _SERIES_64:
            series = series * s + coefficient
        return 0.0 if x < -708 else series * np.int64(wide.view(np.int64) << 52).view(np.float64)


def _profile(values: Any, root: Any, linear: Any, quadratic: Any) -> None:
    """`profiled`, in place."""
    if root == 0:
        for i in range(len(values)):
            values[i] = exp(values[i])
        return
    for i in range(len(values)):
        r = np.sqrt(abs(values[i]) * root)
        decay = exp(-r)
        values[i] = decay + decay * r * (linear + r * quadratic)


def _negated_distances(
    X: Any, features: Any, start: int, weights: Any, power: int, out: Any
) -> None:
    """To the points from `start` on, which are the columns of `features`."""
    for i in range(len(X)):
        row = out[i]
        row[:] = 0
        for f in range(len(weights)):
            x, weight, others = X[i, f], weights[f], features[f, start : start + len(row)]
            for j in range(len(row)):
                difference = (x - others[j]) * weight
                row[j] -= abs(difference) if power == 1 else difference * difference


exp, profile, negated_distances = map(_compile, (_exp, _profile, _negated_distances))

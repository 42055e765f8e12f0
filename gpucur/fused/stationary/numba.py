"""The loops of a tile, compiled with vector instructions. They release the interpreter's lock."""

import math
from typing import Any

import numba
import numpy as np

from gpucur.fused.stationary.formula import FAR, Formula, steps

if numba.config.DISABLE_JIT:
    raise ImportError("Numba is switched off, and these loops would run in Python.")

# Fused multiply-adds, but no reordering: the rounding tricks below depend on the order.
_OPTIONS: Any = {"nogil": True, "cache": True, "fastmath": {"contract"}, "error_model": "numpy"}
_TYPES = "f4", "f8"
_OPERATIONS = "add", "multiply", "divide", "negative", "exp", "log1p", "root"
_PIECE = 512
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


def program(formula: Formula, shape: Any, dtype: Any) -> tuple[Any, Any]:
    """For `run`: each step's operation, result and operands as registers; and the first values."""
    start, code = [0.0, 0.0 if shape is None else shape.item()], []
    start += [0.0] * len(steps(formula))
    for place, (name, operands) in enumerate(steps(formula), 2):
        registers = []
        for x in operands:
            registers.append(x if isinstance(x, int) else len(start))
            start += [] if isinstance(x, int) else [x]
        code.append([_OPERATIONS.index(name), place, registers[0], registers[-1]])
    return np.array(code, np.int64), np.array([*start, FAR], dtype)


def _run(values: Any, code: Any, start: Any) -> None:
    """A formula in place, a step at a time on pieces that stay in the fastest cache."""
    registers, far = np.empty((len(start), _PIECE), values.dtype), start[-1]
    for place in range(len(start)):
        registers[place] = start[place]
    for first in range(0, len(values), _PIECE):
        piece = values[first : first + _PIECE]
        for step in range(len(code)):
            operation, result, left, right = code[step]
            x = piece if left == 0 else registers[left]
            y = piece if right == 0 else registers[right]
            out = registers[result]
            if operation == 0:
                for i in range(len(piece)):
                    out[i] = x[i] + y[i]
            elif operation == 1:
                for i in range(len(piece)):
                    out[i] = x[i] * y[i]
            elif operation == 2:
                for i in range(len(piece)):
                    out[i] = x[i] / y[i]
            elif operation == 3:
                for i in range(len(piece)):
                    out[i] = -x[i]
            elif operation == 4:
                for i in range(len(piece)):
                    out[i] = exp(x[i])
            elif operation == 5:
                for i in range(len(piece)):
                    out[i] = np.log1p(x[i])
            else:
                for i in range(len(piece)):
                    out[i] = np.sqrt(far if abs(x[i]) > far else abs(x[i]))
        for i in range(len(piece)):
            piece[i] = out[i]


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


exp = numba.njit(_exp, **_OPTIONS)
# With signatures, any trouble with the compiler or its cache shows here, on import.
run = numba.njit([f"({t}[::1], i8[:, ::1], {t}[::1])" for t in _TYPES], **_OPTIONS)(_run)
negated_distances = numba.njit(
    [f"({t}[:, ::1], {t}[:, ::1], i8, {t}[::1], i8, {t}[:, ::1])" for t in _TYPES], **_OPTIONS
)(_negated_distances)

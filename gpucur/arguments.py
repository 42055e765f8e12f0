"""Checks of scalar arguments, with errors that say what to pass instead."""

import math
import numbers
import operator
from collections.abc import Collection
from typing import Any


def integer(name: str, value: Any, low: int = 1, high: int | None = None, limit: str = "") -> int:
    """Return `value` as an int in `[low, high]`; `limit` says where `high` comes from."""
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} must be an integer, got {value!r}. Pass a Python int "
            "(under jit, a static one)."
        ) from None
    if number < low:
        raise ValueError(f"{name} must be at least {low}, got {number}.")
    if high is not None and number > high:
        raise ValueError(
            f"{name} must be at most {limit} = {high}, got {number}. "
            f"Pass a value from {low} to {high}."
        )
    return number


def real(name: str, value: Any, low: float, high: float = math.inf) -> float:
    """Return `value` as a float strictly between `low` and `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(
            f"{name} must be a real number, got {value!r}. Pass a Python float "
            "(under jit, a static one)."
        )
    if not low < float(value) < high:
        bounds = f"above {low}" if high == math.inf else f"strictly between {low} and {high}"
        raise ValueError(f"{name} must be finite and {bounds}, got {value!r}.")
    return float(value)


def choice(name: str, value: Any, options: Collection[str]) -> Any:
    """Return `value` if it is one of the strings in `options`."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(repr(option) for option in options)
        raise ValueError(f"Unknown {name} {value!r}. Pass one of {listed}.")
    return value


def flag(name: str, value: Any) -> bool:
    """Return `value` if it is True or False."""
    if value not in (True, False) or isinstance(value, float):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)

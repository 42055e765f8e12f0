"""Python values that JAX carries as numbers, so that they are no part of a pytree's structure.

A result's `method` is one. As a static field, it would keep two results from being the two sides of
a `cond`, or the carry of one `scan`.
"""

import zlib
from typing import Any

import numpy as np

_VALUES: dict[int, Any] = {}
_NO_DEFAULT = object()


class Hints(dict[str, Any]):
    """The values when JAX first saw a node, for use while its numbers are traced. All are equal."""

    def __hash__(self) -> int:  # type: ignore[override]
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hints)

    def __ne__(self, other: object) -> bool:
        return not self == other


class Remark:
    """A dataclass field for a string, an int or None. Its class has a static field `_hints`."""

    def __init__(self, default: Any = _NO_DEFAULT) -> None:
        self.default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, node: Any, value: Any) -> None:
        vars(node)[self.name] = value

    def __get__(self, node: Any, owner: Any = None) -> Any:
        if node is None:
            if self.default is _NO_DEFAULT:
                raise AttributeError(self.name)  # That tells a dataclass that there is none.
            return self.default
        held = vars(node).get(self.name, self.default)
        if node._hints is None or isinstance(held, str):
            return held
        try:
            return _VALUES[int(np.asarray(held).flat[0])]
        except (TypeError, ValueError, LookupError):  # Traced, or changed by the user.
            return node._hints[self.name]


def remark(default: Any = _NO_DEFAULT) -> Any:
    """Declare such a field."""
    return Remark(default)


def code_of(value: Any) -> int:
    code = zlib.crc32(repr(value).encode()) >> 8  # It survives a cast to float32.
    _VALUES[code] = value
    return code


def for_each_item(batch: tuple[Any, ...], value: Any, dtype: Any) -> Any:
    """A leaf with the batch's axes, as all the others have."""
    if all(isinstance(size, int) for size in batch):
        return np.full(batch, value, dtype)
    import jax.numpy as jnp  # The sizes are symbolic.

    return jnp.full(batch, value, dtype)

"""Loops and branches, as plain Python. A tracing back end replaces them."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeAlias, TypeVar

import numpy as np

from gpucur.backends.progress import counted

Array: TypeAlias = Any
T = TypeVar("T")


class Control:
    """The control flow that algorithms use in place of `for`, `while` and `if` on values."""

    xp: Any

    def call(self, function: Callable[..., T], /, *arguments: Any, **options: Any) -> T:
        """Call a public function, under `context`."""
        with self.context():
            return function(*arguments, **options)

    def context(self) -> AbstractContextManager[Any]:
        """The settings under which every public function computes."""
        # Fast paths overflow or divide by zero on purpose, and then check what they got.
        return np.errstate(all="ignore")

    def run(self, function: Callable[..., T], *arrays: Any, **fixed: Any) -> T:
        """Call `function`, compiled if the library compiles. `fixed` values must be hashable."""
        with self.context():
            return function(*arrays, **fixed)

    def is_traced(self, x: Any) -> bool:
        """Whether what is computed from an array, or a tree of them, is unknown: as under `jit`."""
        return False

    def known(self, count: Array) -> Any:
        """`count` as a Python int, if it can be: one wait for the device, not one a use."""
        return int(count)

    def any(self, flags: Array) -> Array:
        """One flag for a `cond` whose true branch is right for every item of a batch."""
        return self.xp.any(flags)

    def loop(self, start: Any, stop: Any, body: Callable[[Any, T], T], state: T) -> T:
        """Apply `state = body(step, state)` for each step. It never waits for the device."""
        for step in counted(range(int(start), int(stop)), "steps"):
            state = body(step, state)
        return state

    def while_loop(self, condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
        """Apply `body` while `condition` holds. Each test waits for the device."""
        while condition(state):
            state = body(state)
        return state

    def cond(self, condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        """Call one of two functions whose results have equal shapes. It waits for the device."""
        return if_true() if condition else if_false()

    def shortcut(
        self, condition: Callable[[], Array], cheap: Callable[[], T], full: Callable[[], T]
    ) -> T:
        """`full()`, or the equivalent `cheap()` where it applies and a branch is worth having."""
        return cheap() if condition() else full()

    def slice(self, X: Array, start: Any, length: int, axis: int) -> Array:
        """`length` entries of `X` along the negative `axis`, from a loop's `start`."""
        return X[(..., slice(start, start + length), *[slice(None)] * (-1 - axis))]

    def set_rows(self, buffer: Array, start: Any, rows: Array) -> Array:
        """Write `rows` into `buffer`, in place if possible: use only the returned array."""
        buffer[..., start : start + rows.shape[-2], :] = rows
        return buffer

    def set_block(self, buffer: Array, row: Any, column: Any, block: Array) -> Array:
        """Like `set_rows`, from a column on. Rows of `block` that pass the end must be zero."""
        row, (height, width) = int(row), block.shape[-2:]
        buffer[..., row : row + height, column : column + width] = block
        return buffer

    def set_product(
        self, buffer: Array, row: Any, column: Any, X: Array, Y: Array
    ) -> tuple[Array, Array]:
        """`set_block` with `X @ Y`. It returns the buffer and that product."""
        product = X @ Y
        return self.set_block(buffer, row, column, product), product

    def filled(self, buffer: Array, count: Any) -> Array:
        """The first `count` rows of a buffer whose other rows are zero, and maybe those too."""
        return buffer[..., : max(int(count), 1), :]

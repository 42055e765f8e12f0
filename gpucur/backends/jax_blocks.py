"""Loops over blocks on JAX, on one device or several."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from gpucur.backends.control import Array, T
from gpucur.backends.jax_sharding import device_count
from gpucur.backends.workers import Workers


class Loops(Workers):
    """The blocks as one loop of XLA's, so that their number adds nothing to the program."""

    def map_blocks(self, function: Callable[[Any, int], Array], total: int, size: int) -> Array:
        if total <= size:
            return function(0, total)
        like = jax.eval_shape(lambda: function(0, size))

        def place(block: Array, out: Array) -> Array:
            # The last block overlaps the one before, so that all have one shape.
            start = jnp.minimum(block * size, total - size)
            return lax.dynamic_update_slice_in_dim(out, function(start, size), start, -1)

        out = jnp.zeros((*like.shape[:-1], total), like.dtype)
        return self.backend.loop(0, -(-total // size), place, out)

    def sum_blocks(self, function: Callable[[Any, int], Array], total: int, size: int) -> Array:
        if total <= size:
            return function(0, total)
        blocks, first = divmod(total, size)
        if first:
            out = function(0, first)
        else:
            out = jnp.zeros_like(jax.eval_shape(lambda: function(0, size)))
        return self.backend.loop(
            0, blocks, lambda i, out: out + function(first + i * size, size), out
        )

    def fill_blocks(self, write: Callable[[Any, int, T], T], total: int, size: int, out: T) -> T:
        if total <= size:
            return write(0, total, out)
        blocks, first = divmod(total, size)
        out = write(0, first, out) if first else out
        out = self.backend.loop(0, blocks, lambda i, out: write(first + i * size, size, out), out)
        return out


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spread:
    """The start of a block that has a run of entries in each of an axis's equal `parts`.

    A block of consecutive entries would lie on one device, and XLA would gather the whole array
    to find it.
    """

    offset: Any
    parts: int = field(metadata={"static": True})
    #: The loop covers this many entries. An array that it only reads may have more.
    total: int = field(metadata={"static": True})

    def slice(self, X: Array, length: int, axis: int) -> Array:
        before, after = X.shape[:axis], X.shape[axis + 1 :]
        parts = self.split(lax.slice_in_dim(X, 0, self.total, axis=axis), axis)
        runs = lax.dynamic_slice_in_dim(parts, self.offset, length // self.parts, axis + 1)
        return runs.reshape(*before, length, *after)

    def split(self, X: Array, axis: int) -> Array:
        sizes = self.parts, X.shape[axis] // self.parts
        return X.reshape(*X.shape[:axis], *sizes, *X.shape[axis + 1 :])


def write_block(buffer: Array, block: Array, corner: list[Any]) -> Array:
    """`buffer` with `block` at `corner`, one of whose entries may be a `Spread`."""
    for axis, start in enumerate(corner):
        if isinstance(start, Spread):
            assert buffer.shape[axis] == start.total
            inner = [*corner[:axis], 0, start.offset, *corner[axis + 1 :]]
            parts = (start.split(X, axis) for X in (buffer, block))
            return write_block(next(parts), next(parts), inner).reshape(buffer.shape)
    return lax.dynamic_update_slice(buffer, block, [jnp.asarray(i, int) for i in corner])


def read_block(X: Array, start: Any, length: int, axis: int) -> Array:
    if isinstance(start, Spread):
        return start.slice(X, length, axis)
    return lax.dynamic_slice_in_dim(X, start, length, axis)


class DeviceLoops(Loops):
    """Each block takes an equal share from every device of the mesh."""

    def map_blocks(self, function: Callable[[Any, int], Array], total: int, size: int) -> Array:
        if (parts := _parts(total, size)) == 1:
            return super().map_blocks(function, total, size)

        def runs(offset: Any, length: int) -> Array:
            values = function(start := Spread(offset, parts, total), length * parts)
            return start.split(values, values.ndim - 1)

        joined = super().map_blocks(runs, total // parts, size)
        return joined.reshape(*joined.shape[:-2], total)

    def sum_blocks(self, function: Callable[[Any, int], Array], total: int, size: int) -> Array:
        parts = _parts(total, size)
        return super().sum_blocks(_spread(function, parts, total), total // parts, size)

    def fill_blocks(self, write: Callable[[Any, int, T], T], total: int, size: int, out: T) -> T:
        parts = _parts(total, size)
        return super().fill_blocks(_spread(write, parts, total), total // parts, size, out)


def _parts(total: int, size: int) -> int:
    return 1 if total <= size else math.gcd(total, device_count())


def _spread(function: Callable[..., T], parts: int, total: int) -> Callable[..., T]:
    if parts == 1:
        return function
    return lambda offset, length, *rest: function(
        Spread(offset, parts, total), length * parts, *rest
    )

"""Conditioning on CuPy, in one launch that gathers nothing."""

import math
from typing import Any

import cupy

from gpucur.backends import Array
from gpucur.fused import conditional as portable
from gpucur.fused.launch import checked_on, contiguous, launch_teams, verified

#: A larger group's block does not fit in shared memory.
_MOST = 63


def _variant(block: Array, *_: Any) -> tuple[int] | None:
    return _form(block.shape[-1] - 1)


def _form(count: int) -> tuple[int] | None:
    return None if count > _MOST else (32 if count < 32 else 64,)


def _samples(draw: Any, size: int) -> Any:
    Z, places = draw(2, 2, size, 3), cupy.tile(cupy.arange(-1, size - 2), (2, 2, 1))
    block = Z @ Z.mT / 9 + cupy.eye(size, dtype=Z.dtype)
    return [(block, draw(2, 2, size - 1), draw(2, size, 20) / 50, places, draw(2, 2, 20) / 50, 19)]


@checked_on(_samples, portable.conditional, _variant)
def conditional(
    block: Array, shifts: Array, table: Array, places: Array, features: Array, rank: int
) -> Any:
    (*batch, q, count), (n, width) = places.shape, table.shape[-2:]
    shapes = (1, count), (), (width,)
    results = [cupy.empty((*batch, q, *shape), block.dtype) for shape in shapes]
    given = (X.astype(block.dtype, copy=False) for X in (block, shifts, table, features))
    arrays = contiguous(*given, places.astype(cupy.int64, copy=False))
    sizes = q, n, count, rank, width, portable.least_share(block)
    macros = tuple(zip(("COUNT",), _variant(block) or (), strict=True))
    teams = math.prod(batch) * q
    launch_teams("conditional", teams, block, *results, *arrays, *sizes, macros=macros)
    return portable.Conditional(*results)


def entries_held(table: Array, count: int) -> Any:
    form, launcher = _form(count), conditional.__wrapped__  # type: ignore[attr-defined]
    if form is None or table.dtype.kind != "f":
        return NotImplemented
    works = verified(launcher, portable.conditional, _samples, table.device.id, table.dtype, form)
    return max((count + 1) ** 2, table.shape[-1]) if works else NotImplemented

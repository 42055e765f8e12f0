"""The likelihood of groups of readings, and its slopes, on their device.

With `S = K + shifts`, each target has the covariance `c S` and a constant mean. The best mean is a
generalised least-squares fit. The best size c is then `r^T inv(S) r / n`, for the residual r.
"""

import math
from typing import Any, NamedTuple

from gpucur.backends import Array, backend_of
from gpucur.fused import fusible
from gpucur.fused.definite import add_to_diagonal, inverse_and_logdet
from gpucur.fused.inner import mean_point
from gpucur.kernels import Kernel
from gpucur.models.tuning.sample import Readings

#: By the bytes in a number: the least noise, as a share of the kernel's diagonal.
FLOOR = {4: 1e-4, 8: 1e-10}


class Groups(NamedTuple):
    """One group of readings, or with an axis in front, several of one size."""

    points: Array
    centre: Array
    #: The targets, and then a column of ones.
    sides: Array
    shifts: Array

    @staticmethod
    def of(readings: Readings) -> "Groups":
        xp = backend_of(readings.y).xp
        y = readings.y
        sides = xp.concat([y, xp.ones_like(y[..., :1])], axis=-1)
        return Groups(readings.points, mean_point(readings.points), sides, readings.shifts)

    @property
    def block_length(self) -> int:
        """How many of them make a block of work."""
        return backend_of(self.sides).parallel.block_length((1, 2 * self.shifts.shape[-1] ** 2))

    @property
    def is_one_block(self) -> bool:
        return bool(self.sides.ndim == 2 or self.sides.shape[0] <= self.block_length)


class Solved(NamedTuple):
    """For each group: the kernel, `inv(S)`, its product with the `sides`, and `log(det(S))`."""

    block: Array
    inverse: Array
    dual: Array
    logs: Array


def evaluate(
    kernel: Kernel,
    shift: Array,
    unit: Array,
    groups: list[Groups],
    scatter: Array,
    *,
    scalable: bool,
    slopes: bool,
) -> Array:
    """Minus the logarithm, and the best sizes. `scatter` is that of all the readings.

    Any `slopes` follow, over `targets / (2 unit)`: the scatter's in the shift, and then for each of
    the `groups`, those in the kernel's values and in the shift.
    """
    xp = backend_of(shift).xp
    targets = groups[0].sides.shape[-1] - 1
    solved = [solve(kernel, shift, unit, own) for own in groups]
    mean = best_mean(solved)
    residuals = [_residual(x.dual, own.sides, mean) for x, own in zip(solved, groups, strict=True)]
    sums = [X for (_, squares), x in zip(residuals, solved, strict=True) for X in (squares, x.logs)]
    count = sum(math.prod(own.shifts.shape) for own in groups)
    *found, sizes = _totals(scatter, shift, unit, count, targets, *sums, scalable=scalable)
    if not slopes:
        return xp.concat(found[:2])
    for own, x, (dual, _) in zip(groups, solved, residuals, strict=True):
        found += _slopes(kernel, own, x._replace(dual=dual), sizes)
    return xp.concat(found)


def best_mean(solved: list[Solved]) -> Array:
    xp = backend_of(solved[0].dual).xp
    return _ratio(*(xp.sum(x.dual, axis=tuple(range(x.dual.ndim - 1))) for x in solved))


@fusible
def _ratio(*sums: Array) -> Array:
    return sum(x[:-1] for x in sums) / sum(x[-1] for x in sums)


@fusible
def _residual(dual: Array, sides: Array, mean: Array) -> tuple[Array, Array]:
    """`inv(S) r`, and for each target `r^T inv(S) r`."""
    dual = dual[..., :-1] - dual[..., -1:] * mean
    products = dual * (sides[..., :-1] - mean)
    return dual, backend_of(dual).xp.sum(products, axis=tuple(range(dual.ndim - 1)))


@fusible
def _totals(
    scatter: Array,
    shift: Array,
    unit: Array,
    sites: int,
    targets: int,
    *sums: Array,
    scalable: bool,
) -> tuple[Array, ...]:
    """The first three parts of `evaluate`, and the sizes. `sums` has squares and logs in turn."""
    xp = backend_of(scatter).xp
    more = scatter[-2:-1]
    noise = xp.where(more > 0, shift / unit, 1.0)
    count = sites + more
    scattered = scatter[:-2] / noise
    squares = sum(sums[::2]) + scattered
    sizes = squares / count if scalable else 0 * scattered + 1
    logs = sum(xp.sum(x) for x in sums[1::2]) + more * xp.log(noise) + scatter[-1:]
    value = targets * logs + xp.sum(squares / sizes + count * xp.log(2 * math.pi * sizes))
    by_scatter = (more - xp.sum(scattered / sizes) / targets) / noise
    return value / 2, squares / count, by_scatter, sizes


def solve(kernel: Kernel, shift: Array, unit: Array, groups: Groups) -> Solved:
    if groups.is_one_block:
        return _solve_some(kernel, shift, unit, groups)
    backend = backend_of(shift)
    xp, team = backend.xp, backend.parallel
    count, size, width = groups.sides.shape

    def write(start: Any, length: int, out: tuple[Array, ...]) -> tuple[Array, ...]:
        found = _solve_some(kernel, shift, unit, _some(groups, start, length))
        pairs = zip(out, found, strict=True)
        return tuple(
            backend.set_rows(into, start, xp.reshape(X, (length, -1))) for into, X in pairs
        )

    shapes = (size, size), (size, size), (size, width), ()
    out = tuple(team.buffer((count, math.prod(shape)), shift.dtype) for shape in shapes)
    out = team.fill_blocks(write, count, groups.block_length, out)
    return Solved(*(xp.reshape(X, (count, *shape)) for X, shape in zip(out, shapes, strict=True)))


def _some(arrays: Any, start: Any, length: int) -> Any:
    return arrays._make(backend_of(X).slice(X, start, length, -X.ndim) for X in arrays)


def _solve_some(kernel: Kernel, shift: Array, unit: Array, groups: Groups) -> Solved:
    block = kernel.block(groups.points, groups.points, groups.centre)
    diagonal = backend_of(block).xp.linalg.diagonal(block)
    inverse, logs = inverse_and_logdet(*_in_units(block, diagonal, groups.shifts, shift, unit))
    return Solved(block, inverse, inverse @ groups.sides, logs)


@fusible
def _in_units(
    block: Array, diagonal: Array, shifts: Array, factor: Array, unit: Array
) -> tuple[Array, Array]:
    """The kernel and the noise."""
    return block * (1 / unit), (factor * shifts + _floor(block) * diagonal) / unit


def _floor(X: Array) -> float:
    return FLOOR[backend_of(X).item_bytes(X.dtype)]


def _slopes(kernel: Kernel, groups: Groups, solved: Solved, sizes: Array) -> list[Array]:
    """As vectors."""
    if groups.is_one_block:
        return _slopes_of_some(kernel, groups, solved, sizes)
    backend = backend_of(sizes)

    def block(start: Any, length: int) -> Array:
        own, part = (_some(x, start, length) for x in (groups, solved))
        return backend.xp.concat(_slopes_of_some(kernel, own, part, sizes))

    return [backend.parallel.sum_blocks(block, groups.sides.shape[0], groups.block_length)]


def _slopes_of_some(kernel: Kernel, groups: Groups, solved: Solved, sizes: Array) -> list[Array]:
    """With `a = inv(S) r`, each target's slope in S is `(inv(S) - a a^T / c) / 2`."""
    xp = backend_of(sizes).xp
    P = groups.points
    a = solved.dual
    G = _against(a, sizes, a.shape[-1]) @ a.mT
    G += solved.inverse
    by_shift, by_floor = _by_noise(xp.linalg.diagonal(G), groups.shifts)
    by_kernel = kernel.slopes(add_to_diagonal(G, by_floor), P, P, groups.centre, solved.block)
    return [xp.reshape(X, (-1,)) for X in (*map(by_kernel.get, kernel.declared()), by_shift)]


@fusible
def _against(a: Array, sizes: Array, targets: int) -> Array:
    return a / (sizes * -targets)


@fusible
def _by_noise(diagonal: Array, shifts: Array) -> tuple[Array, Array]:
    return backend_of(shifts).xp.sum(diagonal * shifts), _floor(diagonal) * diagonal

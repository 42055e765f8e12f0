"""The likelihood that tuning maximises. What has a closed form is solved for, and not searched.

With `S = K + shifts`, each target has the covariance `c S` and a constant mean. The best mean is a
generalised least-squares fit. The best size c is then `r^T inv(S) r / n`, for the residual r.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpucur.backends import Array, backend_of, on_host, progress
from gpucur.fused.definite import add_to_diagonal, inverse_and_logdet
from gpucur.fused.inner import mean_point
from gpucur.kernels import Kernel
from gpucur.models.tuning.parameters import Space
from gpucur.models.tuning.sample import Readings, Sample, to_array

#: By the bytes in a number: the least noise, as a share of the kernel's diagonal.
FLOOR = {4: 1e-4, 8: 1e-10}
#: At an optimum, no logarithm of a parameter changes that of each value's density by more.
_FLAT = 5e-3
_IMPOSSIBLE = 1e10


class Optimum(NamedTuple):
    space: Space
    point: Any
    #: What `Likelihood` gives there.
    value: float
    converged: bool

    @property
    def is_finite(self) -> bool:
        return self.value < _IMPOSSIBLE


class Evaluation(NamedTuple):
    #: Minus the logarithm, for each value of y.
    value: float
    #: Each target's c, which is 1 unless the space is scalable; and what it would be if it were.
    sizes: Any
    best_sizes: Any
    #: Of the value, in the point's entries.
    slope: Any


class Solved(NamedTuple):
    """For each group: the kernel, `inv(S)`, and the product of that with `[y, 1]`."""

    block: Array
    inverse: Array
    dual: Array
    #: Half the logarithm of the determinant of S, in shape (..., 1, 1).
    logs: Array


class Likelihood:
    def __init__(self, sample: Sample, space: Space, groups: list[Readings]) -> None:
        self.sample, self.space, self.groups = sample, space, groups
        xp = sample.K.backend.xp
        totals = (xp.sum(xp.reshape(x.scatter, (-1, x.scatter.shape[-1])), axis=0) for x in groups)
        # Without noise, readings at one site could not differ.
        self.scatter = xp.sum(xp.stack(list(totals)), axis=0) * float(
            space.declared["shift"].value > 0
        )
        self.readings = sum(math.prod(x.shifts.shape) for x in groups) + float(self.scatter[-2])
        self.count = self.readings * groups[0].y.shape[-1]

    def __call__(self, point: Any, slopes: bool = False) -> Evaluation:
        backend, space = self.sample.K.backend, self.space
        arrays = *self.arrays(point), self.groups, self.scatter
        with progress.hidden():
            sums = backend.run(_evaluate, *arrays, scalable=space.is_scalable, slopes=slopes)
        progress.step("evaluations")
        sums, targets = np.asarray(on_host(sums), float), self.groups[0].y.shape[-1]
        if not np.isfinite(sums).all():
            return Evaluation(_IMPOSSIBLE, np.ones(targets), np.ones(targets), 0 * point)
        value, best, rest = sums[0], sums[1 : 1 + targets], sums[1 + targets :]
        penalty, slope = space.penalty(point)
        if slopes:
            own = space.declared.items()
            parts = np.split(rest, np.cumsum([x.value.size for _, x in own])[:-1])
            gradient = {
                name: G.reshape(x.value.shape) for (name, x), G in zip(own, parts, strict=True)
            }
            slope = slope + space.slope(point, gradient)
        sizes = best if space.is_scalable else np.ones(targets)
        return Evaluation((value + penalty) / self.count, sizes, best, slope / self.count)

    def arrays(self, point: Any) -> tuple[Kernel, Array, Array]:
        """The kernel, the factor on the shifts, and the unit of both."""
        K, shift = self.sample.K, self.space.at(point)["shift"]
        kernel = self.space.bound_kernel(point, self.sample)
        return kernel, to_array(K, shift), to_array(K, self.sample.variance)

    def sized(self, point: Any) -> Any:
        """`point`, with any free amplitudes and noise at their best common size."""
        size = float(np.mean(self(point).best_sizes))
        return self.space.scaled(point, self.space.overall, size)

    def minimise(self, start: Any, steps: int, gain: float) -> Optimum:
        """By L-BFGS, until the slope is flat and steps add less than `gain` to the logarithm."""
        from scipy.optimize import minimize

        bounds, seen = self.space.bounds(start), [(math.inf, start, 0 * start)]
        history = [math.inf]

        def function(point: Any) -> tuple[float, Any]:
            found = self(point, slopes=True)
            seen[0] = min(seen[0], (found.value, point.copy(), found.slope), key=lambda x: x[0])
            return 10 * found.value, 10 * found.slope  # So that the first step has a useful length.

        def is_flat() -> bool:
            value, point, slope = seen[0]
            free = np.clip(point - slope, *bounds.T) - point
            return value < _IMPOSSIBLE and bool(np.all(np.abs(free) < _FLAT))

        def after_step(_: Any) -> None:
            history.append(seen[0][0])
            if (
                len(history) > 3
                and (history[-3] - history[-1]) * self.count < 2 * gain
                and is_flat()
            ):
                raise StopIteration

        if len(start):
            options = {
                "maxiter": steps,
                "maxfun": 2 * steps,
                "ftol": 1e-12,
                "maxcor": 30,
                "maxls": 8,
            }
            minimize(
                function,
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=bounds,
                options=options,
                callback=after_step,
            )
        else:
            function(start)
        return Optimum(self.space, seen[0][1], seen[0][0], is_flat())


def _evaluate(
    kernel: Kernel,
    shift: Array,
    unit: Array,
    groups: list[Readings],
    scatter: Array,
    *,
    scalable: bool,
    slopes: bool,
) -> Array:
    """Minus the logarithm, the best sizes, and any slopes in the kernel's values and the shift."""
    backend, targets = backend_of(shift), groups[0].y.shape[-1]
    xp = backend.xp
    solved = [solve(kernel, shift, unit, group) for group in groups]
    mean = best_mean(solved)
    duals = [x.dual[..., :-1] - x.dual[..., -1:] * mean for x in solved]
    noise = xp.where(scatter[-2] > 0, shift / unit, 1.0)
    squares = sum(_column_sums(a * (x.y - mean)) for a, x in zip(duals, groups, strict=True))
    squares = squares + scatter[:-2] / noise
    count = sum(math.prod(group.shifts.shape) for group in groups) + scatter[-2]
    best = squares / count
    sizes = best if scalable else xp.ones_like(best)
    logs = sum(xp.sum(x.logs) for x in solved) + (scatter[-2] * xp.log(noise) + scatter[-1]) / 2
    value = targets * logs + xp.sum(squares / sizes + count * xp.log(2 * math.pi * sizes)) / 2
    found = [xp.reshape(value, (1,)), best]
    if slopes:
        parts = zip(groups, solved, duals, strict=True)
        total = sum(_slopes(kernel, group, x, a * sizes**-0.5) for group, x, a in parts) / unit
        by_scatter = (targets * scatter[-2] - xp.sum(scatter[:-2] / sizes) / noise) / (
            2 * noise * unit
        )
        found += [total[:-1], total[-1:] + by_scatter]
    return xp.concat(found)


def best_mean(solved: list[Solved]) -> Array:
    sums: Array = sum(_column_sums(x.dual) for x in solved)
    return sums[:-1] / sums[-1]


def _column_sums(X: Array) -> Array:
    return backend_of(X).xp.sum(X, axis=tuple(range(X.ndim - 1)))


def solve(kernel: Kernel, shift: Array, unit: Array, groups: Readings) -> Solved:
    backend = backend_of(groups.y)
    if groups.y.ndim == 2:
        return _solve_some(kernel, shift, unit, groups)
    team = backend.parallel
    count, size, targets = groups.y.shape

    def write(start: Any, length: int, out: tuple[Array, ...]) -> tuple[Array, ...]:
        found = _solve_some(kernel, shift, unit, _some(groups, start, length))
        flat = (backend.xp.reshape(X, (length, -1)) for X in found)
        return tuple(
            backend.set_rows(buffer, start, X) for buffer, X in zip(out, flat, strict=True)
        )

    shapes = (size, size), (size, size), (size, targets + 1), (1, 1)
    out = tuple(team.buffer((count, math.prod(shape)), groups.y.dtype) for shape in shapes)
    out = team.fill_blocks(write, count, _block_length(groups), out)
    return Solved(
        *(backend.xp.reshape(X, (count, *shape)) for X, shape in zip(out, shapes, strict=True))
    )


def _block_length(groups: Readings) -> int:
    size = groups.y.shape[-2]
    return backend_of(groups.y).parallel.block_length((1, 2 * size * size))


def _some(arrays: Any, start: Any, length: int) -> Any:
    return arrays._make(backend_of(X).slice(X, start, length, -X.ndim) for X in arrays)


def _solve_some(kernel: Kernel, shift: Array, unit: Array, groups: Readings) -> Solved:
    backend, P = backend_of(groups.y), groups.points
    xp, block = backend.xp, kernel.block(P, P, mean_point(P))
    noise = shift * groups.shifts + FLOOR[backend.item_bytes(block.dtype)] * backend.diagonal(block)
    inverse, logs = inverse_and_logdet(block * (1 / unit), noise / unit)
    dual = inverse @ xp.concat([groups.y, xp.ones_like(groups.y[..., :1])], axis=-1)
    return Solved(block, inverse, dual, logs[..., None, None] / 2)


def _slopes(kernel: Kernel, groups: Readings, solved: Solved, duals: Array) -> Array:
    """In the kernel's values and then the shift, for a unit of 1."""
    backend = backend_of(duals)
    if duals.ndim == 2:
        return _slopes_of_some(kernel, groups, solved._replace(dual=duals))

    def block(start: Any, length: int) -> Array:
        parts = (_some(x, start, length) for x in (groups, solved._replace(dual=duals)))
        return _slopes_of_some(kernel, *parts)

    return backend.parallel.sum_blocks(block, duals.shape[0], _block_length(groups))


def _slopes_of_some(kernel: Kernel, groups: Readings, solved: Solved) -> Array:
    """With `a = inv(S) r / sqrt(c)`, each target's slope in S is `(inv(S) - a a^T) / 2`."""
    backend, P, a = backend_of(solved.dual), groups.points, solved.dual
    xp, targets = backend.xp, a.shape[-1]
    G = (a * (-1 / targets)) @ a.mT
    G += solved.inverse
    own = backend.diagonal(G)
    G = add_to_diagonal(G, FLOOR[backend.item_bytes(G.dtype)] * own)
    by_kernel = kernel.slopes(G, P, P, mean_point(P), solved.block)
    parts = *(by_kernel[name] for name in kernel.declared()), xp.sum(own * groups.shifts)
    return xp.concat([xp.reshape(X, (-1,)) for X in parts]) * (targets / 2)

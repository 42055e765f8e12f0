"""The likelihood that tuning maximises, as a function of the optimiser's vector."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpucur.backends import Array, on_host, progress
from gpucur.kernels import Kernel
from gpucur.models.tuning.evaluation import Groups, evaluate
from gpucur.models.tuning.parameters import Space
from gpucur.models.tuning.sample import Readings, Sample, to_arrays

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


class Likelihood:
    def __init__(self, sample: Sample, space: Space, groups: list[Readings]) -> None:
        self.sample, self.space, self.groups = sample, space, groups
        self._prepared = [Groups.of(readings) for readings in groups]
        xp = sample.K.backend.xp
        totals = (xp.sum(xp.reshape(x.scatter, (-1, x.scatter.shape[-1])), axis=0) for x in groups)
        # Without noise, readings at one site could not differ.
        self.scatter = xp.sum(xp.stack(list(totals)), axis=0) * float(
            space.declared["shift"].value > 0
        )
        self.readings = sum(math.prod(x.shifts.shape) for x in groups) + float(self.scatter[-2])
        self.count = self.readings * groups[0].y.shape[-1]

    def __call__(self, point: Any, slopes: bool = False) -> Evaluation:
        backend = self.sample.K.backend
        space = self.space
        arrays = *self.arrays(point), self._prepared, self.scatter
        with progress.hidden():
            sums = backend.run(evaluate, *arrays, scalable=space.is_scalable, slopes=slopes)
        progress.step("evaluations")
        sums = np.asarray(on_host(sums), float)
        targets = self.groups[0].y.shape[-1]
        if not np.isfinite(sums).all():
            return Evaluation(_IMPOSSIBLE, np.ones(targets), np.ones(targets), 0 * point)
        value, best, rest = sums[0], sums[1 : 1 + targets], sums[2 + targets :]
        penalty, slope = space.penalty(point)
        if slopes:
            rest = rest.reshape(len(self.groups), -1).sum(axis=0)
            rest[-1] += sums[1 + targets]
            rest *= targets / (2 * self.sample.variance)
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
        values = self.space.at(point)
        *parts, shift, unit = to_arrays(self.sample.K, [*values.values(), self.sample.variance])
        return self.space.guess.with_values(dict(zip(values, parts, strict=False))), shift, unit

    def sized(self, point: Any) -> Any:
        """`point`, with any free amplitudes and noise at their best common size."""
        size = float(np.mean(self(point).best_sizes))
        return self.space.scaled(point, self.space.overall, size)

    def minimise(self, start: Any, steps: int, gain: float) -> Optimum:
        """By L-BFGS, until the slope is flat and steps add less than `gain` to the logarithm."""
        from scipy.optimize import minimize

        bounds = self.space.bounds(start)
        seen = [(math.inf, start, 0 * start)]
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

"""The likelihood that tuning maximises: exact within each of some groups of points."""

from typing import Any, NamedTuple

import numpy as np

from gpucur.backends import Array, backend_of, is_sparse, on_host, progress
from gpucur.fused.conditional import gather
from gpucur.fused.inner import mean_point
from gpucur.kernels import Kernel
from gpucur.models.tuning.groups import compact_groups
from gpucur.models.tuning.parameters import Space, continuous_values, with_values
from gpucur.models.tuning.sample import Sample

#: For a rough fit and for the final one: up to how many points are one group; and beyond that, how
#: many are in compact groups, and in one that is spread over all. Then the entries of all
#: their kernel matrices, which set the size of a compact one.
_ONE_GROUP, _IN_GROUPS, _SPREAD = (400, 1500), (3000, 40000), (200, 400)
_ENTRIES = 400_000, 5_000_000
_STEPS = 30, 60
#: By the bytes in a number: the least noise, as a share of the kernel's diagonal.
_FLOOR = {4: 1e-4, 8: 1e-8}


class Groups(NamedTuple):
    """With an axis for the groups in front, unless there is one."""

    points: Array
    y: Array
    shifts: Array


class Likelihood:
    """Compact groups see the short scales and the noise, and a spread one the long scales."""

    def __init__(
        self, sample: Sample, space: Space, point: Any, generator: np.random.Generator, rough: bool
    ) -> None:
        self.sample, self.space, self.steps = sample, space, _STEPS[not rough]
        (K, y, _, shifts), n, stage = sample, sample.y.shape[0], int(not rough)
        X, whole = K.down.array, n <= _ONE_GROUP[stage] or is_sparse(K.down.array)
        size = min(n, _ONE_GROUP[stage] if whole else _SPREAD[stage])
        self.groups = [Groups(X[:size, :], y[:size, :], shifts[:size])]
        if not whole:
            total = min(n, _IN_GROUPS[stage])
            current = K.changed(bound=self.kernel_at(point))
            near = compact_groups(current, min(_ENTRIES[stage] // total, 512), total, generator)
            self.groups.append(
                Groups(gather(X, near), gather(y, near), gather(shifts[:, None], near)[..., 0])
            )
        self.count = sum(int(np.prod(group.y.shape)) for group in self.groups)
        #: How many values the data have, if the groups hold some twice.
        self.distinct = min(self.count, n * y.shape[-1])

    def __call__(self, point: Any) -> tuple[float, Any]:
        """Minus its logarithm for each value, and the gradient of that."""
        backend, values = self.sample.K.backend, self.space.at(point)
        kernel, variance = self.kernel_at(point), self.to_array(self.sample.variance)
        shift, mean = self.to_array(values["shift"]), self.to_array(values["mean"])
        with progress.hidden():
            sums = sum(
                backend.run(_sums, kernel, group, shift, mean, variance) for group in self.groups
            )
        progress.step("evaluations")
        sums, gradient = np.asarray(on_host(sums), float) / self.count, {}
        if not np.isfinite(sums).all():
            return 1e10, np.zeros_like(point)
        rest = sums[1:]
        for name, value in values.items():
            gradient[name], rest = rest[: value.size].reshape(value.shape), rest[value.size :]
        penalty, slope = self.space.penalty(point)
        return sums[0] + penalty / self.distinct, self.space.slope(
            point, gradient
        ) + slope / self.distinct

    def minimise(self, start: Any) -> Any:
        from scipy.optimize import minimize

        def scaled(point: Any) -> tuple[float, Any]:  # So that the first step has a useful length.
            value, slope = self(point)
            return 10 * value + 100, 10 * slope

        options = {"maxiter": self.steps, "maxfun": 2 * self.steps, "ftol": 1e-6, "maxcor": 30}
        return minimize(
            scaled,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=self.space.bounds(start),
            options=options,
        )

    def noise_factor(self, point: Any) -> float:
        """What the given shifts are multiplied by, with the least noise that the groups had."""
        values, (K, _, _, shifts) = self.space.at(point), self.sample
        if "shift" not in self.space.parts:
            return 1.0
        xp, diagonal = K.backend.xp, self.kernel_at(point)._diagonal(K.down.array)
        floor = _FLOOR[K.backend.item_bytes(K.dtype)] * xp.mean(diagonal) / xp.mean(shifts)
        return float(values["shift"]) + float(floor)

    def to_array(self, value: Any) -> Array:
        K = self.sample.K
        return K.backend.asarray(np.asarray(value, f"f{K.backend.item_bytes(K.dtype)}"))

    def kernel_at(self, point: Any) -> Kernel:
        values = self.space.at(point)
        return with_values(self.space.guess, {name: self.to_array(x) for name, x in values.items()})


def _sums(kernel: Kernel, groups: Groups, shift: Array, mean: Array, variance: Array) -> Array:
    """The value, and its slopes in the kernel's values, the shift and the mean, as one vector."""
    backend, size = backend_of(groups.y), groups.y.shape[-2]
    if groups.y.ndim == 2:
        return _of_groups(kernel, groups, shift, mean, variance)

    def block(start: Any, length: int) -> Array:
        part = (backend.slice(X, start, length, -X.ndim) for X in groups)
        return _of_groups(kernel, Groups(*part), shift, mean, variance)

    team = backend.parallel
    return team.sum_blocks(block, groups.y.shape[0], team.block_length((1, size * size)))


def _of_groups(kernel: Kernel, groups: Groups, shift: Array, mean: Array, variance: Array) -> Array:
    """With `S = K + shifts` and `a = inv(S) y`, the slope in S is `(inv(S) - a a^T) / 2`."""
    backend, (P, y, shifts) = backend_of(groups.y), groups
    xp, centre, targets = backend.xp, mean_point(P), y.shape[-1]
    identity = backend.eye(y.shape[-2], y.dtype)
    block, raised = kernel._block(P, P, centre), 1 + _FLOOR[backend.item_bytes(y.dtype)] * identity
    S = block * (raised / variance) + identity * (shifts * (shift / variance))[..., None]
    N = backend.cholesky_and_inverse(S)[1]
    z = N @ (y - mean)
    a = N.mT @ z
    G = (targets * (N.mT @ N) - a @ a.mT) * (0.5 / variance)
    value = xp.sum(z * z) / 2 - targets * xp.sum(xp.log(backend.diagonal(N)))
    by_kernel, by_shift = (
        kernel._gradient(G * raised, P, P, centre, block),
        xp.sum(backend.diagonal(G) * shifts),
    )
    by_mean = -xp.sum(a, axis=tuple(range(a.ndim - 1)))
    parts = value, *(by_kernel[name] for name in continuous_values(kernel)), by_shift, by_mean
    return xp.concat([xp.reshape(X, (-1,)) for X in parts])

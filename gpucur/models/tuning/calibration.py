"""Matching the overall size of the variances to the errors of predictions.

No real data follow the kernel exactly, and small groups are sparser than the neighbourhood that a
prediction has. Where that shows, the amplitudes and the noise are raised together.
"""

from typing import Any

from gpucur.backends import Array
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.models.data import Data
from gpucur.models.neighbours import Neighbourhood, weigh
from gpucur.models.search import find_neighbours
from gpucur.models.tuning.likelihood import Likelihood
from gpucur.models.tuning.starts import scale_amplitudes

_POINTS, _NEIGHBOURS = 12000, 24


def calibrate(likelihood: Likelihood, point: Any) -> Any:
    """`point`, scaled so that points which are left out err as much as their variances say."""
    space, (K, y, variance, shifts) = likelihood.space, likelihood.sample
    if len(likelihood.groups) == 1 or not {"shift", *likelihood.space.amplitudes} <= set(
        space.parts
    ):
        return point
    backend, K, n = K.backend, K.changed(bound=likelihood.kernel_at(point)), y.shape[0]
    xp, own = backend.xp, backend.arange(min(n, _POINTS))
    near = find_neighbours(K, K.down.take(own), 0 * own + n, _NEIGHBOURS + 1)
    y = y - likelihood.to_array(space.at(point)["mean"])
    data = Data(y * variance**0.5, shifts * likelihood.noise_factor(point), None)
    squares = backend.run(_squared_scores, K, data, xp.where(near == own[:, None], -1, near))
    ratio, error = float(xp.mean(squares)), float(xp.std(squares)) / squares.shape[0] ** 0.5
    # Errors that are too small may only mean that there is no noise.
    if not ratio > 1 + 2 * error:
        return point
    return space.move(scale_amplitudes(likelihood, point, ratio), "shift", ratio)


def _squared_scores(K: KernelMatrix, data: Data, near: Array) -> Array:
    """Each error over its deviation, squared, for the first points."""
    backend = K.backend
    local = Neighbourhood(K, None, data.y[:, :0], data, 0)

    def block(start: Any, length: int) -> Array:
        own, places = local.condition(start, length, near)
        y, shifts = (
            backend.slice(data.y, start, length, -2),
            backend.slice(data.shifts, start, length, -1),
        )
        return backend.xp.mean((y - weigh(own.weights, data.y, places)) ** 2, axis=-1) / (
            own.variance + shifts
        )

    return backend.parallel.map_blocks(block, near.shape[0], local.block_length(near.shape[1]))

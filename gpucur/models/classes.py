"""Classification as a regression on one target for each class, judged by leaving one out.

The likelihood of such targets is a poor judge of the noise and of the overall length scale. It only
proposes how the features' scales relate to each other.
"""

import functools
from typing import Any

import numpy as np

from gpucur.backends import Array, on_host, progress
from gpucur.fused import at_least
from gpucur.kernel_matrices.algebra import free_kernel
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.kernels import Kernel
from gpucur.models.tuning.parameters import Limits, Space
from gpucur.models.tuning.sample import Sample, to_array
from gpucur.models.tuning.search import explore
from gpucur.models.tuning.starts import at_scale

#: The kernel is chosen on this many samples.
_SAMPLES = 1000
#: Shifts to try, as shares of the kernel's diagonal.
_SHIFTS = 10.0 ** np.arange(-4, 1.1, 0.5)
#: The likelihood's scales have seen the samples that they are judged on. They must lower the total
#: log loss by this much for each feature.
_PER_FEATURE = 1.0


def calibrate(scores: Any, labels: Any, shares: Any) -> tuple[float, Any, float]:
    """The factor and offsets with the least log loss for the softmax of `scores`; and that loss.

    The classes have these `shares` of all the data. As in Platt's method, the labels are taken to
    be wrong once in their number, which keeps the factor finite where the scores make no mistake.
    """
    from scipy.optimize import minimize
    from scipy.special import log_softmax

    n = len(labels)
    doubt = 1 / (len(labels) + 2)
    aims = (1 - doubt) * np.eye(len(shares))[labels] + doubt * shares

    def loss(point: Any) -> tuple[float, Any]:
        scaled = np.exp(point[0]) * scores
        offsets = point[1:]
        logs = log_softmax(scaled + offsets, axis=1)
        errors = np.exp(logs) - aims
        # A weak prior, so that few mistakes do not set the offsets.
        value = offsets @ offsets / 8 - np.sum(aims * logs)
        return value / n, np.r_[np.sum(errors * scaled), errors.sum(axis=0) + offsets / 4] / n

    bounds = [(-5, 7), *[(None, None)] * len(shares)]
    found = minimize(loss, np.r_[1.5, 0 * shares], jac=True, bounds=bounds, tol=1e-6)
    return float(np.exp(found.x[0])), found.x[1:], float(found.fun)


def best_kernel(
    K: KernelMatrix, labels: Any, limits: Limits | None, generator: np.random.Generator
) -> tuple[Kernel, float]:
    """K's kernel with the best length scales, or without `limits`, its own; and the best shift."""
    backend = K.backend
    targets = np.eye(labels.max() + 1)[labels]
    sample = Sample.of(K, targets, np.ones(len(labels)), generator)
    space = Space.of(sample.K.bound, sample, limits or Limits())
    some = generator.permutation(len(labels))[:_SAMPLES]
    part = K.on(K.down.take(backend.asarray(some, backend.default_dtype("indexing"))))

    @functools.cache
    def judge(point: tuple[float, ...]) -> tuple[float, float]:
        kernel = space.bound_kernel(np.array(point), sample).map_values(
            lambda X: backend.cast(X, K.dtype)
        )
        return _best_shift(part.changed(bound=kernel), targets[some], labels[some])

    def loss(point: Any) -> float:
        return judge(tuple(point))[0]

    point = space.start
    if limits is not None and space.free("scale"):
        natural = at_scale(space, sample, point, 1.0)
        point = _best_width(space, min(point, natural, key=loss), loss)
        learned = _best_width(space, explore(sample, sample.K.bound, limits, generator).point, loss)
        if (loss(point) - loss(learned)) * len(some) > _PER_FEATURE * (len(point) - 3):
            point = learned
    return free_kernel(space.plain_kernel(point), K.layout), judge(tuple(point))[1]


def _best_width(space: Space, point: Any, loss: Any) -> Any:
    """`point`, with all its length scales doubled or halved while that helps."""

    def widened(point: Any, factor: float) -> Any:
        values = space.at(point)
        scales = space.free("scale").items()
        return space.moved(point, {name: values[name] * factor**own.power for name, own in scales})

    for factor in (0.5, 2.0):
        start = point
        for _ in range(10):
            if not loss(wider := widened(point, factor)) < 0.995 * loss(point):
                break
            point = wider
        if point is not start:
            break
    return point


def _best_shift(K: KernelMatrix, targets: Any, labels: Any) -> tuple[float, float]:
    """The least leave-one-out log loss of the exact model, and the shift that gives it."""
    backend = K.backend
    shares = targets.mean(axis=0)
    values, V = backend.eigh(K.to_dense())
    rotated = V.mT @ to_array(K, targets - shares)
    squares = V * V
    found = []
    for shift in _SHIFTS * float(backend.xp.mean(values)):
        inverse = 1 / (at_least(values, 0.0) + float(shift))[:, None]
        residuals: Array = V @ (inverse * rotated) / (squares @ inverse)
        scores = targets - np.asarray(on_host(residuals), float)
        found.append((calibrate(scores, labels, shares)[2], float(shift)))
    progress.step("evaluations")
    return min(found)

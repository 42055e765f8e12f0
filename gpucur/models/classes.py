"""Classification as a regression on one target for each class, judged by leaving one out.

The likelihood of such targets is no guide: on repeated points it drives the noise to zero.
"""

from typing import Any

import numpy as np

from gpucur.backends import Array, on_host
from gpucur.fused import at_least
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.kernels import Kernel
from gpucur.kernels.stationary import Stationary

#: Shifts to try, as shares of the kernel's diagonal.
_SHIFTS = 10.0 ** np.arange(-4, 1.1, 0.5)


def calibrate(scores: Any, labels: Any) -> tuple[float, float]:
    """The factor on the `scores` whose softmax has the least log loss, and that loss.

    As in Platt's method, the labels are taken to be wrong once in their number, which keeps the
    factor finite where the scores make no mistake.
    """
    from scipy.optimize import minimize_scalar
    from scipy.special import logsumexp

    doubt = 1 / (len(labels) + 2)
    aim = (1 - doubt) * scores[np.arange(len(labels)), labels].mean() + doubt * scores.mean()

    def loss(logarithm: float) -> float:
        return float(logsumexp(np.exp(logarithm) * scores, axis=1).mean() - np.exp(logarithm) * aim)

    found = minimize_scalar(loss, bounds=(-5, 7), options={"xatol": 0.01})
    return float(np.exp(found.x)), float(found.fun)


def best_shift(K: KernelMatrix, targets: Array, labels: Any) -> tuple[float, float]:
    """The least leave-one-out log loss of the exact model, and the shift that gives it."""
    backend = K.backend
    xp, mean, (values, V) = backend.xp, backend.xp.mean(targets, axis=0), backend.eigh(K.to_dense())
    rotated, squares, found = V.mT @ (targets - mean), V * V, []
    for shift in _SHIFTS * float(xp.mean(values)):
        inverse = 1 / (at_least(values, 0.0) + float(shift))[:, None]
        scores = targets - V @ (inverse * rotated) / (squares @ inverse)
        found.append((calibrate(np.asarray(on_host(scores), float), labels)[1], float(shift)))
    return min(found)


def best_width(K: KernelMatrix, targets: Array, labels: Any) -> tuple[Kernel, float]:
    """K's kernel with its length scales doubled or halved while that helps; and its shift."""
    tried: dict[int, tuple[float, float]] = {}

    def loss(doublings: int) -> float:
        if doublings not in tried:
            tried[doublings] = best_shift(
                K.changed(bound=_widen(K.bound, 2.0**doublings)), targets, labels
            )
        return tried[doublings][0]

    doublings = 0
    for step in (-1, 1):
        while abs(doublings) < 5 and loss(doublings + step) < 0.995 * loss(doublings):
            doublings += step
    return K.changed(bound=_widen(K.bound, 2.0**doublings)).kernel, tried[doublings][1]


def _widen(kernel: Kernel, factor: float) -> Kernel:
    def widen(node: Any) -> Any:
        if not isinstance(node, Stationary):
            return node
        name, power = node._bandwidth()
        return node._with(**{name: node._values[name] * factor ** (-1 / power)})

    wider: Kernel = kernel._map(widen)
    return wider

"""The search for the best parameters: on a few points from several starts, and then on many."""

import math

import numpy as np

from gpucur.kernels import Kernel
from gpucur.kernels.slopes import require_true_slopes
from gpucur.models.tuning.groups import FINAL, ROUGH, groups_of
from gpucur.models.tuning.likelihood import Likelihood, Optimum
from gpucur.models.tuning.parameters import Limits, Space
from gpucur.models.tuning.sample import Sample
from gpucur.models.tuning.starts import one_fast_feature, starts

#: The most steps, and the gain in the logarithm of the likelihood that is not worth another.
ROUGH_STEPS, FINAL_STEPS = (30, 0.2), (80, 0.002)
#: In groups, that gain is this much for each value instead. It is below their own noise.
_GAIN_IN_GROUPS = 1e-4
#: A fit that gains less for each value than halving its variance would may have missed the signal.
_LITTLE = math.log(2) / 2


def explore(
    sample: Sample, kernel: Kernel, limits: Limits, generator: np.random.Generator
) -> Optimum:
    """Roughly the best values for a bound kernel."""
    space = Space.of(kernel, sample, limits)
    guess = space.bound_kernel(space.start, sample)
    require_true_slopes(guess, sample.readings.points)
    rough = Likelihood(sample, space, groups_of(sample, guess, ROUGH, generator))

    def best(*found: Optimum) -> Optimum:
        """Of two that are about as good, the first."""
        least = min(optimum.value for optimum in found) + ROUGH_STEPS[1] / rough.count
        return next(optimum for optimum in found if optimum.value <= least)

    found = best(*(rough.minimise(start, *ROUGH_STEPS) for start in starts(rough)))
    blind = _value_of_noise(sample)
    if blind - found.value < _LITTLE:
        for start in one_fast_feature(Likelihood(sample, space, rough.groups[:1]), found.point):
            if rough(start).value < (blind + found.value) / 2:
                found = best(found, rough.minimise(start, *ROUGH_STEPS))
    if not found.is_finite:
        raise ValueError(
            "The likelihood is not finite at any start, so the kernel is not positive semidefinite "
            "or overflows. Pass another kernel, or rescale the points."
        )
    return found


def refine(
    sample: Sample, found: Optimum, generator: np.random.Generator
) -> tuple[Optimum, Likelihood]:
    """The optimum near one that was `found`, with the amplitudes at their best size."""
    space = found.space
    groups = groups_of(sample, space.bound_kernel(found.point, sample), FINAL, generator)
    final = Likelihood(sample, space, groups)
    steps, gain = FINAL_STEPS
    gain = gain if sample.sites <= ROUGH.whole else _GAIN_IN_GROUPS * final.count
    found = final.minimise(found.point, steps, gain)
    return found._replace(point=final.sized(found.point)) if space.is_scalable else found, final


def _value_of_noise(sample: Sample) -> float:
    """What `Likelihood` gives for a model of independent readings."""
    xp = sample.K.backend.xp
    y = sample.readings.y
    logs = float(xp.mean(xp.log(xp.mean(y * y, axis=0) + 1e-30)))
    return (math.log(2 * math.pi) + 1 + logs) / 2

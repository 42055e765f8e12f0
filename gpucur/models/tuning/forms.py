"""The default kernel's form, by the likelihood: rough or smooth, and with one scale or two."""

from typing import Any

import numpy as np

from gpucur.kernels import RBF, Kernel, Matern
from gpucur.models.tuning.groups import ROUGH, groups_of
from gpucur.models.tuning.likelihood import Likelihood, Optimum
from gpucur.models.tuning.parameters import Limits, Space
from gpucur.models.tuning.sample import Sample
from gpucur.models.tuning.search import ROUGH_STEPS, explore

#: A form must raise the logarithm of the likelihood by this, and by the second for each parameter
#: that it adds. A second term doubles the time, so it must also gain the third for each value.
_CLEAR, _PER_PARAMETER, _PER_VALUE = 2.0, 1.0, 0.02
#: An RBF kernel is most like Matern's at this share of its length scale.
_AS_RBF = 0.5
#: A second term starts at these multiples of the first one's length scales.
_LONGER = 4.0, 16.0, 64.0


def best_form(sample: Sample, limits: Limits, generator: np.random.Generator) -> Optimum:
    """Roughly, as from `explore`."""
    X = sample.readings.points

    def space_of(kernel: Kernel) -> Space:
        return Space.of(kernel.bind(X, None).with_defaults(X, None), sample, limits)

    def fit(space: Space, *starts: dict[str, Any]) -> Optimum:
        likelihood = Likelihood(sample, space, groups)
        points = (space.moved(space.start, values) for values in starts)
        found = likelihood.minimise(min(points, key=lambda x: likelihood(x).value), *ROUGH_STEPS)
        return found._replace(point=likelihood.sized(found.point))

    first = explore(sample, Matern().bind(X, None).with_defaults(X, None), limits, generator)
    groups = groups_of(sample, first.space.bound_kernel(first.point, sample), ROUGH, generator)
    count = Likelihood(sample, first.space, groups).count
    kernel: Kernel = Matern()
    best = fit(first.space, first.space.at(first.point))
    own = best.space.at(best.point)
    shorter = (own | {"length_scale": _AS_RBF**i * own["length_scale"]} for i in (1, 2, 3))
    smooth = fit(space_of(RBF()), *shorter)
    if (best.value - smooth.value) * count > _CLEAR:
        kernel = RBF()
        best = smooth
    own = best.space.at(best.point)
    both = fit(space_of(kernel + Matern()), *_two_scales(own))
    needed = max(_CLEAR + _PER_PARAMETER * (len(both.point) - len(best.point)), _PER_VALUE * count)
    return both if (best.value - both.value) * count > needed else best


def _two_scales(own: dict[str, Any]) -> list[dict[str, Any]]:
    """Starts for a sum, from the values of its first term alone."""
    return [
        {
            "shift": own["shift"],
            "0.amplitude": share * own["amplitude"],
            "0.length_scale": shorter * own["length_scale"],
            "1.amplitude": own["amplitude"],
            "1.length_scale": shorter * longer * own["length_scale"],
        }
        for share, shorter in ((0.5, 0.9), (0.1, 0.5), (0.03, 0.2))
        for longer in _LONGER
    ]

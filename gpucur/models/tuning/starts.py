"""Where the search starts. From a long scale, a fast signal looks like noise and has no slope."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpucur.models.tuning.guess import term_offsets, variation
from gpucur.models.tuning.likelihood import Likelihood
from gpucur.models.tuning.parameters import Space
from gpucur.models.tuning.periods import likely_periods
from gpucur.models.tuning.sample import Sample
from gpucur.models.tuning.spreads import closeness, natural_length

#: Scales are tried this factor apart, but no more than so many of them.
_STEP, _MOST_SCALES = 3.0, 12
#: Single features are tried at a short scale only if there are at most this many.
_MOST_FEATURES = 32


def starts(likelihood: Likelihood) -> list[Any]:
    """The best of scales from the points' spread to their spacing; before it, any given values."""
    space = likelihood.space
    given = _with_periods(likelihood, space.start)
    ladder = (at_scale(space, likelihood.sample, given, factor) for factor in _factors(likelihood))
    found = [_best(likelihood, [_in_proportion(likelihood, point) for point in ladder])]
    if any(not own.is_default for own in space.free("scale").values()) or not space.is_scalable:
        found.insert(0, _best(likelihood, [given, _in_proportion(likelihood, given)]))
    return found


def one_fast_feature(likelihood: Likelihood, point: Any) -> Iterator[Any]:
    """The best start at which the signal is in one feature, since idle ones hide a fast signal."""
    space = likelihood.space
    sample = likelihood.sample
    trials = []
    for name, own in space.free("scale").items():
        if 1 < own.value.size <= _MOST_FEATURES:
            natural = natural_length(own, sample, True)
            for feature in range(own.value.size):
                for factor in (0.3, 0.06, 0.012):
                    factors = np.where(
                        np.arange(own.value.size) == feature, factor / len(natural) ** 0.5, 10
                    )
                    trials.append(space.moved(point, {name: (natural * factors) ** own.power}))
    if trials:
        yield _best(likelihood, [_in_proportion(likelihood, trial) for trial in trials])


def _best(likelihood: Likelihood, points: list[Any]) -> Any:
    return likelihood.sized(min(points, key=lambda point: likelihood(point).value))


def _factors(likelihood: Likelihood) -> Any:
    scales = [own for own in likelihood.space.free("scale").values() if own.centred]
    if not scales:
        return [1.0]
    least = min(closeness(scales[0], likelihood.sample), 1 / _STEP)
    return np.geomspace(1, least, min(round(np.log(least) / -np.log(_STEP)) + 1, _MOST_SCALES))


def at_scale(space: Space, sample: Sample, point: Any, factor: float) -> Any:
    """With each free scale at this multiple of its natural length."""
    offsets = term_offsets(space.guess)
    values = {}
    for name, own in space.free("scale").items():
        length = natural_length(own, sample, own.value.size > 1)
        values[name] = (length * (factor * offsets[name] if own.centred else 1)) ** own.power
    return space.moved(point, values)


def _in_proportion(likelihood: Likelihood, point: Any) -> Any:
    """With the kernel at the variance of y, and the noise at a tenth, as far as they are free."""
    space, sample = likelihood.space, likelihood.sample
    size = variation(space.bound_kernel(point, sample), sample)
    point = space.scaled(point, set(space.overall) - {"shift"}, sample.variance / size)
    return space.moved(point, {"shift": sample.variance / sample.shift / 10})


def _with_periods(likelihood: Likelihood, point: Any) -> Any:
    """With each free period at the best of a few peaks of a periodogram."""
    space = likelihood.space
    for name, own in space.free("period").items():
        places = range(space.parts[name].start, space.parts[name].stop)
        for place, options in zip(places, likely_periods(own, likelihood.sample), strict=False):
            trials = np.tile(point, (len(options), 1))
            trials[:, place] = np.log(options) * space.stretch[place]
            point = min(
                map(space.within, trials),
                key=lambda trial: likelihood(_in_proportion(likelihood, trial)).value,
            )
    return point

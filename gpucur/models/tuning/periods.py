"""Candidates for a period. The likelihood has a narrow peak at the right one, and many near it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpucur.backends import on_host
from gpucur.kernels.parameters import Parameter
from gpucur.models.tuning.parameters import PERIOD_REACH
from gpucur.models.tuning.sample import Sample
from gpucur.models.tuning.spreads import columns_of

_POINTS, _MOST_CYCLES, _HARMONICS, _PEAKS = 3000, 500, 2, 3


def likely_periods(own: Parameter, sample: Sample) -> Iterator[Any]:
    """For each column: 1, and the highest peaks of a periodogram as multiples of its period."""
    X = columns_of(own, sample)
    xp = sample.K.backend.xp
    for column, period in enumerate(np.broadcast_to(own.value, X.shape[-1:])):
        cycles = (X[:, column] - X[0, column]) / float(period)
        window = xp.abs(cycles) <= _MOST_CYCLES
        t, y = (
            np.asarray(on_host(Z[window][:_POINTS]), float)
            for Z in (cycles, sample.readings.y[:, 0])
        )
        yield np.r_[1, 1 / _peaks(np.sort(t), y[np.argsort(t)])]


def _peaks(t: Any, y: Any) -> Any:
    """Frequencies near 1."""
    # Taking away the mean over a few periods leaves no trend to leak into the spectrum.
    first, last = np.searchsorted(t, t - 1.5), np.searchsorted(t, t + 1.5, "right")
    sums = np.r_[0, np.cumsum(y)]
    count = last - first
    y = y - np.where(
        count >= 4,
        (sums[last] - sums[first]) / count,
        np.polyval(np.polyfit(t, y, 1), t) if np.ptp(t) else 0,
    )
    steps = int(6 * _HARMONICS * PERIOD_REACH * max(np.ptp(t), 1)) + 2
    frequencies = np.exp(np.linspace(-PERIOD_REACH, PERIOD_REACH, steps))
    power = list[Any]()
    for part in np.array_split(frequencies, -(-steps // 256)):
        waves = np.exp(2j * np.pi * part[:, None] * t)
        power.extend(sum(np.abs(waves**k @ y) ** 2 for k in range(1, _HARMONICS + 1)))  # type: ignore[arg-type]
    padded = np.r_[0, power, 0]
    heights = np.where((padded[1:-1] >= padded[:-2]) & (padded[1:-1] >= padded[2:]), power, 0)
    return frequencies[np.argsort(-heights)[:_PEAKS]]

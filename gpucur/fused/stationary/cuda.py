"""Stationary kernels on CuPy."""

from typing import Any

import numpy as np

from gpucur.backends import Array
from gpucur.fused.launch import checked_on, launch, packed
from gpucur.fused.stationary import Profile
from gpucur.fused.stationary import stationary as twin

#: With more features, a matrix product beats one thread's loop over them.
_FUSED_FEATURES = 64
PROFILES = Profile(), Profile(1), Profile(2, 1), Profile(2, 3, 1.0), Profile(2, 5, 1.0, 1 / 3)


def _samples(draw: Any) -> Any:
    return [(draw(2, 3, 4), draw(2, 5, 4), draw(2, 1, 4), draw(2, 1, 4), p) for p in PROFILES]


@checked_on(_samples, twin)
def stationary(X: Array, Y: Array, centre: Array, weights: Array, profile: Profile) -> Array:
    (*batch, m, d), n = X.shape, Y.shape[-2]
    if d > _FUSED_FEATURES and profile.smooth:
        return NotImplemented
    arguments = *packed(X, Y, weights), m, n, d, *profile[:2], *map(np.float64, profile[2:])
    return launch("stationary", (*batch, m, n), X, *arguments)[0]

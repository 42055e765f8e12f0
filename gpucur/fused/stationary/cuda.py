"""Stationary kernels on CuPy."""

from typing import Any, cast

import cupy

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
    arguments = *packed(X, Y, weights), m, n, d, *profile[:2], *map(float, profile[2:])
    return launch("stationary", (*batch, m, n), X, *arguments)[0]


def _by_blocks(
    X: Array, Y: Array, centre: Array, weights: Array, profile: Profile, rows: Array
) -> Array:
    return rows @ cast(Any, twin).__wrapped__(X, Y, centre, weights, profile).mT


@checked_on(lambda draw: [(*sample, draw(2, 2, 5)) for sample in _samples(draw)], _by_blocks)
def stationary_product(
    X: Array, Y: Array, centre: Array, weights: Array, profile: Profile, rows: Array
) -> Array:
    (*batch, m, d), n, vectors = X.shape, Y.shape[-2], rows.shape[-2]
    if (
        (d > _FUSED_FEATURES and profile.smooth)
        or vectors > 8
        or rows.dtype != X.dtype
        or rows.ndim > X.ndim
    ):
        return NotImplemented
    # Enough threads to fill a device, even for few rows.
    parts = max(1, min(n // 128, 2**18 * d // X.size))
    rows = cupy.broadcast_to(rows, (*batch, vectors, n))
    arguments = (
        *packed(X, Y, weights),
        m,
        n,
        d,
        *profile[:2],
        *map(float, profile[2:]),
        *packed(rows),
    )
    sums = launch(
        "stationary.product", (*batch, parts, m), X, *arguments, vectors, parts, outputs=vectors
    )
    return cupy.moveaxis(sums.sum(axis=-2), 0, -2)

"""Stationary kernels on CuPy. Each formula gets kernels of its own."""

import math
from typing import Any, cast

import cupy

from gpucur.backends import Array
from gpucur.fused.launch import THREADS, checked_on, contiguous, launch_teams, strided
from gpucur.fused.stationary import Radial, Slopes
from gpucur.fused.stationary import stationary as twin
from gpucur.fused.stationary import stationary_slopes as slopes_twin
from gpucur.fused.stationary.formula import Profile, in_c

#: With more features, a matrix product beats one thread's loop over them.
_FUSED_FEATURES = 64
#: With more vectors, a matrix product with blocks of the kernel is quicker.
_FUSED_VECTORS = 16
_ROWS = 32
#: For the slopes, a thread keeps a sum for each of up to so many features, over so many pairs.
_SLOPE_FEATURES, _PAIRS = 32, 32


def macros(profile: Profile, features: int = 16, vectors: int = 1) -> tuple[tuple[str, Any], ...]:
    """What kernel.cu is compiled with. Four teams on a multiprocessor mean 64 registers."""
    teams = "(sizeof(T) == 4 ? 4 : 1)" if 2 * features + vectors <= 36 else 1
    sizes = ("FEATURES", features), ("VECTORS", vectors), ("TEAMS", teams)
    bodies = profile.value, profile.slope, profile.shape_slope or profile.value
    formulas = zip(("PROFILE", "SLOPE", "SHAPE_SLOPE"), map(in_c, bodies), strict=True)
    return *formulas, ("POWER", profile.power), *sizes


def _sample(draw: Any, profile: Profile, features: int) -> tuple[Any, ...]:
    weights = draw(2, 1, features) / features**0.5
    shape = draw(2, 1, 1) + 1
    radial = Radial(weights, draw(2, 1, features), profile.shape_slope and shape, profile)
    return draw(2, 35, features), draw(2, 99, features), radial


def _arguments(X: Array, Y: Array, radial: Radial) -> tuple[Any, ...]:
    """The weights and the shapes come with their strides, since they are mostly broadcast."""
    *batch, m, d = X.shape
    n = Y.shape[-2]
    weights, apart, _, along = strided(cupy.broadcast_to(radial.weights, (*batch, 1, d)))
    shape = radial.weights[..., :1] if radial.shape is None else radial.shape
    shapes, step, _, _ = strided(cupy.broadcast_to(shape, (*batch, 1, 1)))
    return *contiguous(X, Y), weights, shapes, m, n, d, apart, along, step


def _block_variant(X: Array, Y: Array, radial: Radial) -> tuple[Profile] | None:
    many = X.shape[-1] > _FUSED_FEATURES and radial.profile.expandable
    return None if many else (radial.profile,)


@checked_on(lambda draw, profile: [_sample(draw, profile, 19)], twin, _block_variant)
def stationary(X: Array, Y: Array, radial: Radial) -> Array:
    *batch, m, _ = X.shape
    n = Y.shape[-2]
    out = cupy.empty((*batch, m, n), X.dtype)
    teams = -(-m // _ROWS) * -(-n // THREADS)
    arguments = _arguments(X, Y, radial)
    launch_teams(
        "stationary", math.prod(batch) * teams, X, out, *arguments, macros=macros(radial.profile)
    )
    return out


def _product_variant(X: Array, Y: Array, radial: Radial, rows: Array) -> Any:
    """The formula, and the numbers of features and vectors, rounded up to one of a few."""
    d = X.shape[-1]
    vectors = rows.shape[-2]
    if d > _FUSED_FEATURES or vectors > _FUSED_VECTORS or rows.dtype != X.dtype:
        return None
    sizes = (-(-d // 4) * 4 if d <= 16 else -(-d // 16) * 16), 1 << (vectors - 1).bit_length()
    return None if rows.ndim > X.ndim else (radial.profile, *sizes)


def _product_samples(draw: Any, profile: Profile, features: int, vectors: int) -> Any:
    return [(*_sample(draw, profile, features - 1), draw(2, vectors, 99) / 99)]


def _by_blocks(X: Array, Y: Array, radial: Radial, rows: Array) -> Array:
    return rows @ cast(Any, twin).__wrapped__(X, Y, radial).mT


@checked_on(_product_samples, _by_blocks, _product_variant)
def stationary_product(X: Array, Y: Array, radial: Radial, rows: Array) -> Array:
    *batch, m, _ = X.shape
    n = Y.shape[-2]
    vectors = rows.shape[-2]
    teams = math.prod(batch) * -(-m // THREADS)
    parts = max(
        1, min(n // 128, 1024 // teams)
    )  # Enough teams to fill a device, even for few rows.
    out = cupy.zeros((*batch, parts, vectors, m), X.dtype)
    variant = macros(*_product_variant(X, Y, radial, rows))
    rows = cupy.ascontiguousarray(cupy.broadcast_to(rows, (*batch, vectors, n)))
    arguments = *_arguments(X, Y, radial), rows, vectors, parts
    launch_teams("stationary.product", teams * parts, X, out, *arguments, macros=variant)
    return out.sum(axis=-3)


def _slopes_variant(G: Array, X: Array, Y: Array, radial: Radial, _: bool) -> Any:
    d = X.shape[-1]
    plain = d <= _SLOPE_FEATURES and G.shape[:-1] == X.shape[:-1]
    return (radial.profile, -(-d // 8) * 8) if plain else None


def _slopes_samples(draw: Any, profile: Profile, features: int) -> Any:
    sample = _sample(draw, profile, features - 1)
    return [(draw(2, 35, 99) / 3000, *sample, for_each) for for_each in (False, True)]


@checked_on(_slopes_samples, slopes_twin, _slopes_variant)
def stationary_slopes(G: Array, X: Array, Y: Array, radial: Radial, for_each: bool) -> Slopes:
    *batch, m, d = X.shape
    n = Y.shape[-2]
    parts = -(-m * n // (_PAIRS * THREADS))
    out = cupy.empty((*batch, parts, d + 3), X.dtype)
    variant = macros(*_slopes_variant(G, X, Y, radial, for_each))
    arguments = *_arguments(X, Y, radial), *contiguous(G), parts
    launch_teams("stationary.slopes", math.prod(batch) * parts, X, out, *arguments, macros=variant)
    sums = out if parts == 1 else out.sum(axis=-2, keepdims=True)
    shape = None if radial.profile.shape_slope is None else sums[..., 1:2]
    return Slopes(sums[..., :1], sums[..., 3:] if for_each else sums[..., 2:3], shape)

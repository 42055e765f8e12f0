"""Kernels that depend only on the difference of two points."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpucur.backends import Array, PyTree, backend_of, static
from gpucur.fused.dispatch import fused
from gpucur.fused.norms import squared_norms
from gpucur.fused.stationary.formula import Formula, Profile, evaluate, together

#: The expansion of `|x - y|^2` errs by eps times the squared distance from the centre, in length
#: scales. Beyond these squared distances, for 32 and 64 bits, differences are taken directly.
EXPANSION_LIMIT = {32: 64.0, 64: 4096.0}
#: Up to this many features, differences are derived in a single expression, and not in a loop.
_FEW_FEATURES = 4


@dataclass(frozen=True, eq=False)
class Radial(PyTree):
    """The `profile` of `S = sum(|weights * (x - y)| ** power)`."""

    #: One for each feature, with the points' batch axes and an axis of length one.
    weights: Array
    #: A point amid the others, of the same shape. The expansion of `S` measures from it.
    centre: Array
    #: The profile's parameter, with two axes of length one or none; None if it has none.
    shape: Array | None
    profile: Profile = static()


@fused
def stationary(X: Array, Y: Array, radial: Radial) -> Array:
    """The kernel between all pairs of rows."""
    backend = backend_of(X)
    profile = radial.profile

    def values(negated: Array, *shape: Array) -> Array:
        return apply_formula(negated, shape[0] if shape else None, profile.value)

    def slopes(negated: Array, *shape: Array) -> list[Array]:
        formulas: Any = (-profile.slope, profile.shape_slope)[: 1 + len(shape)]
        return [evaluate(formula, negated, shape[0] if shape else None) for formula in formulas]

    arrays = [negated_distances(X, Y, radial), *([] if radial.shape is None else [radial.shape])]
    return backend.with_slopes(values, slopes, *arrays)


@fused
def apply_formula(negated: Array, shape: Array, formula: Formula) -> Array:
    """Its values from `-S`, which the caller will not use again."""
    return evaluate(formula, negated, shape)


@fused
def stationary_product(X: Array, Y: Array, radial: Radial, rows: Array) -> Array | None:
    """`rows @ kernel(X, Y).T`; None if there is no better way than forming blocks of the kernel."""
    return None


@fused
def negated_distances(X: Array, Y: Array, radial: Radial) -> Array:
    """`-S`, as one matrix product where that is accurate. Its derivatives take the same way."""
    backend = backend_of(X)
    if not radial.profile.expandable:
        return -distances(X, Y, radial.weights, radial.profile.power)
    left, right = expansion(X, Y, radial.centre, radial.weights)
    return backend.cond(
        _cancels(*backend.constant((left, right))),
        lambda: -distances(X, Y, radial.weights, 2),
        lambda: left @ right.mT,
    )


class Slopes(NamedTuple):
    """Those of `sum(G * kernel)`, each with the batch axes and two more."""

    #: In the logarithm of a factor in front.
    factor: Array
    #: In the logarithm of each weight, or of a factor on them all.
    weights: Array
    #: None if the profile has no shape.
    shape: Array | None


@fused
def stationary_slopes(G: Array, X: Array, Y: Array, radial: Radial, for_each: bool) -> Slopes:
    """`for_each` asks for that in each weight."""
    xp = backend_of(G).xp
    profile = radial.profile

    def total(values: Array) -> Array:
        return xp.sum(xp.vecdot(G, values), axis=-1)[..., None, None]

    negated = negated_distances(X, Y, radial)
    formulas = together(profile.value, profile.slope, *filter(None, [profile.shape_slope]))
    value, slope, *more = apply_formula(
        negated if for_each else negated * 1, radial.shape, formulas
    )
    if for_each:
        weights = _weight_gradient(G * slope, X, Y, radial)
    else:
        weights = -profile.power * total(xp.where(slope == 0, slope, slope * negated))
    return Slopes(total(value), weights, total(more[0]) if more else None)


def _weight_gradient(M: Array, X: Array, Y: Array, radial: Radial) -> Array:
    """The derivative of `sum(M * S)` in the logarithm of each weight, in the weights' shape."""
    backend = backend_of(X)
    power = radial.profile.power
    xp = backend.xp

    def from_differences() -> Array:
        def feature(place: Any, _: int) -> Array:
            x, y, weight = (backend.slice(Z, place, 1, -1) for Z in (X, Y, radial.weights))
            sums = xp.vecdot(M, _term(power, x - y.mT, weight))
            return xp.sum(sums, axis=-1)[..., None, None]

        return power * backend.serial.map_blocks(feature, X.shape[-1], 1)

    def from_products() -> Array:
        P = left[..., :-2] / 2
        Q = right[..., :-2]
        down = xp.sum(M, axis=-1)[..., None]
        across = xp.sum(M, axis=-2)[..., None, :]
        return 2 * (xp.sum(P * (down * P - 2 * (M @ Q)), axis=-2, keepdims=True) + across @ (Q * Q))

    if not radial.profile.expandable:
        return from_differences()
    left, right = expansion(X, Y, radial.centre, radial.weights)
    return backend.cond(_cancels(left, right), from_differences, from_products)


@fused
def distances(X: Array, Y: Array, weights: Array, power: int) -> Array:
    """`S` for all pairs of rows, from the differences."""
    return sum_over_features(functools.partial(_term, power), X, Y, weights)


def sum_over_features(term: Callable[..., Array], X: Array, Y: Array, *parameters: Array) -> Array:
    """Of `term(x - y, *parameters)` for all pairs of rows. A backward pass keeps no term."""
    backend = backend_of(X)
    count = X.shape[-1]

    def feature(place: Any, _: int = 1) -> Array:
        x, y, *own = (backend.slice(Z, place, 1, -1) for Z in (X, Y, *parameters))
        return term(x - y.mT, *own)

    if count <= _FEW_FEATURES:
        return backend.recomputed(lambda _: sum(map(feature, range(1, count)), feature(0)))(0)
    return backend.serial.sum_blocks(backend.recomputed(feature), count, 1)


@fused
def expansion(X: Array, Y: Array, centre: Array, weights: Array) -> tuple[Array, Array]:
    """`[2 P, -|P|^2, -1]` and `[Q, 1, |Q|^2]`, whose product is `-|w (x - y)|^2`."""
    xp = backend_of(X).xp
    P = (X - centre) * weights
    Q = (Y - centre) * weights
    p = squared_norms(P, -1)[..., None]
    q = squared_norms(Q, -1)[..., None]
    left = xp.concat([2 * P, -p, -xp.ones_like(p)], axis=-1)
    return left, xp.concat([Q, xp.ones_like(q), q], axis=-1)


def _term(power: int, difference: Array, weight: Array) -> Array:
    scaled = difference * weight
    return backend_of(scaled).xp.abs(scaled) if power == 1 else scaled * scaled


def _cancels(left: Array, right: Array) -> Array:
    """Only two points that are both far out can be near each other and lose digits."""
    backend = backend_of(left)
    xp = backend.xp
    limit = EXPANSION_LIMIT[backend.xp.finfo(left.dtype).bits]
    nearer = xp.minimum(-xp.min(left[..., -2], axis=-1), xp.max(right[..., -1], axis=-1))
    return backend.any(~(nearer <= limit))

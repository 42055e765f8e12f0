"""Kernels that depend only on the difference of two points."""

from typing import Any, NamedTuple

from gpucur.backends import backend_of
from gpucur.backends.control import Array
from gpucur.fused.dispatch import fused
from gpucur.fused.entrywise import safe_sqrt
from gpucur.fused.norms import squared_norms

#: The expansion of `|x - y|^2` errs by eps times the squared distance from the centre, in length
#: scales. Beyond these squared distances, for 32 and 64 bits, differences are taken directly.
EXPANSION_LIMIT = {32: 64.0, 64: 4096.0}


class Profile(NamedTuple):
    """`(1 + linear r + quadratic r^2) exp(-r)`: one formula, from which every form follows.

    With `s = sum(|weights * (x - y)| ** power)`, `r` is `sqrt(root * s)`; or `s`, if `root` is 0.
    """

    power: int = 2
    root: int = 0
    linear: float = 0.0
    quadratic: float = 0.0

    @property
    def smooth(self) -> bool:
        """If not, an error of eps in a small squared distance would grow to sqrt(eps)."""
        return self.power == 2 and (not self.root or self.linear == 1)


@fused
def stationary(X: Array, Y: Array, centre: Array, weights: Array, profile: Profile) -> Array:
    """The kernel between all pairs of rows. `centre` lies amid the points."""
    backend = backend_of(X)
    if profile.power == 1:
        return profiled(-distances(X, Y, weights, 1), profile)
    fixed = backend.constant((X, Y, centre, weights))
    value = _negated_squares(*fixed) if profile.smooth else -distances(*fixed[:2], fixed[3], 2)
    # The expansion loses digits of the value, but none of the slope.
    negated = backend.with_tangent(value, _expanded, X, Y, centre, weights)
    if not profile.linear:
        return profiled(negated, profile)
    value = profiled(backend.constant(negated), profile)
    return backend.with_derivative(value, lambda s: _curved(s, profile), negated)


@fused
def profiled(negated: Array, profile: Profile) -> Array:
    """The kernel's values from `-s`, which the caller will not use again."""
    backend, (_, root, linear, quadratic) = backend_of(negated), profile
    if not root:
        return backend.xp.exp(negated)
    r = safe_sqrt(backend.xp.abs(negated) * root)
    return (1 + r * (linear + r * quadratic) if linear else 1) * backend.xp.exp(-r)


def _curved(negated: Array, profile: Profile) -> Array:
    """`profiled`, with its series near zero, where the root would spoil the derivatives."""
    backend, squared = backend_of(negated), -negated * profile.root
    near = squared < backend.eps(negated.dtype) ** (1 / 2 if profile.quadratic else 2 / 3)
    series = 1 + (profile.quadratic - 0.5) * squared + profile.quadratic / 8 * squared**2
    return backend.xp.where(near, series, profiled(backend.xp.where(near, -1.0, negated), profile))


@fused
def stationary_product(
    X: Array, Y: Array, centre: Array, weights: Array, profile: Profile, rows: Array
) -> Array | None:
    """`rows @ kernel(X, Y).T`; None if there is no better way than forming blocks of the kernel."""
    return None


@fused
def distances(X: Array, Y: Array, weights: Array, power: int) -> Array:
    """`sum(|weights * (x - y)| ** power)` for all pairs of rows, from the differences."""
    backend = backend_of(X)

    @backend.recomputed
    def term(feature: Any) -> Array:
        x, y, weight = (backend.slice(Z, feature, 1, -1) for Z in (X, Y, weights))
        difference = (x - y.mT) * weight
        return backend.xp.abs(difference) if power == 1 else difference * difference

    zero = backend.zeros((*X.shape[:-1], Y.shape[-2]), X.dtype)
    return backend.loop(0, X.shape[-1], lambda feature, total: total + term(feature), zero)


@fused
def expansion(X: Array, Y: Array, centre: Array, weights: Array) -> tuple[Array, Array]:
    """`[2 P, -|P|^2, -1]` and `[Q, 1, |Q|^2]`, whose product is `-|w (x - y)|^2`."""
    xp = backend_of(X).xp
    P, Q = (X - centre) * weights, (Y - centre) * weights
    p, q = squared_norms(P, -1)[..., None], squared_norms(Q, -1)[..., None]
    return xp.concat([2 * P, -p, -xp.ones_like(p)], axis=-1), xp.concat(
        [Q, xp.ones_like(q), q], axis=-1
    )


def _expanded(X: Array, Y: Array, centre: Array, weights: Array) -> Array:
    left, right = expansion(X, Y, centre, weights)
    return left @ right.mT


def _negated_squares(X: Array, Y: Array, centre: Array, weights: Array) -> Array:
    """`-|w (x - y)|^2`, as one matrix product where that is accurate."""
    backend = backend_of(X)
    xp, (left, right) = backend.xp, expansion(X, Y, centre, weights)
    # Only two points that are both far out can be near each other and lose digits.
    limit = EXPANSION_LIMIT[xp.finfo(X.dtype).bits]
    far = backend.any(~(xp.minimum(-xp.min(left[..., -2]), xp.max(right[..., -1])) <= limit))
    return backend.cond(far, lambda: -distances(X, Y, weights, 2), lambda: left @ right.mT)

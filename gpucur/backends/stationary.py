"""The portable evaluation of kernels that depend only on the difference of two points."""

from typing import Any

from gpucur.backends.control import Array

#: The CUDA kernel knows them by their places here.
PROFILES = ("rbf", "laplacian", "matern12", "matern32", "matern52")

#: The expansion of `|x - y|^2` errs by eps times the squared distance from the centre, in length
#: scales. Beyond these squared distances, for 32 and 64 bits, differences are taken directly.
_EXPANSION_LIMIT = {32: 64.0, 64: 4096.0}


def evaluate(
    backend: Any, X: Array, Y: Array, centre: Array, weights: Array, profile: str
) -> Array:
    """`profile` of `weights * (x - y)`, for all pairs of rows. `centre` lies amid the points."""
    if profile == "laplacian":
        return backend.exp_in_place(-backend.distances(X, Y, weights, power=1))
    if profile == "matern12":
        # The root would turn an error of eps in a small squared distance into sqrt(eps).
        return backend.exp_in_place(-backend.root(backend.distances(X, Y, weights, power=2)))
    negated = _negated_squares(backend, X, Y, centre, weights)
    if profile == "rbf":
        return backend.exp_in_place(negated)
    r = backend.root(backend.xp.abs(negated) * (3 if profile == "matern32" else 5))
    return (1 + r if profile == "matern32" else 1 + r * (1 + r / 3)) * backend.exp_in_place(-r)


def distances(backend: Any, X: Array, Y: Array, weights: Array, power: int) -> Array:
    """`Backend.distances`, one feature at a time."""

    def add(feature: Any, total: Array) -> Array:
        x, y, weight = (backend.slice(Z, feature, 1, -1) for Z in (X, Y, weights))
        difference = (x - y.mT) * weight
        return total + (backend.xp.abs(difference) if power == 1 else difference * difference)

    return backend.loop(0, X.shape[-1], add, backend.zeros((*X.shape[:-1], Y.shape[-2]), X.dtype))


def _negated_squares(backend: Any, X: Array, Y: Array, centre: Array, weights: Array) -> Array:
    """`-|w (x - y)|^2`, as one matrix product where that is accurate."""
    xp = backend.xp
    P, Q = (X - centre) * weights, (Y - centre) * weights
    p, q = backend.squared_norms(P, -1)[..., None], backend.squared_norms(Q, -1)[..., None]

    def expanded() -> Array:
        left = xp.concat([2 * P, -p, -xp.ones_like(p)], axis=-1)
        return left @ xp.concat([Q, xp.ones_like(q), q], axis=-1).mT

    # Only two points that are both far out can be near each other and lose digits.
    limit = _EXPANSION_LIMIT[xp.finfo(X.dtype).bits]
    accurate = xp.minimum(xp.max(p), xp.max(q)) <= limit
    return backend.cond(accurate, expanded, lambda: -backend.distances(X, Y, weights, power=2))

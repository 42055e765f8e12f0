"""Inner products and sizes of points, which may be the rows of a sparse matrix."""

from gpucur.backends import Array, backend_of
from gpucur.fused.dispatch import fused
from gpucur.fused.entrywise import as_divisor, times
from gpucur.fused.norms import scaled_norms, squared_norms, vector_norms


@fused
def inner_products(X: Array, Y: Array) -> Array:
    return X @ Y.mT


@fused
def inner_product_times(X: Array, Y: Array, rows: Array) -> Array:
    """`rows @ inner_products(X, Y).T`, with no array of that size."""
    return times(times(rows, Y), X.mT)


@fused
def squared_lengths(X: Array) -> Array:
    return squared_norms(X, -1)


@fused
def unit_rows(X: Array) -> Array:
    """Each point over its length. One that is zero stays so."""
    return X / as_divisor(scaled_norms(X, -1))[..., None]


@fused
def take_features(X: Array, places: tuple[int, ...]) -> Array:
    backend = backend_of(X)
    if places == tuple(range(places[0], places[0] + len(places))):
        return X[..., places[0] : places[0] + len(places)]
    indices = backend.asarray(places, backend.default_dtype("indexing"))
    return backend.xp.take(X, indices, axis=X.ndim - 1)


@fused
def mean_point(X: Array) -> Array:
    """With an axis of length one. Subtracting a point first keeps it accurate far from zero."""
    return X[..., :1, :] + backend_of(X).xp.mean(X - X[..., :1, :], axis=-2, keepdims=True)


@fused
def spread(X: Array, mask: Array | None, power: int) -> Array:
    """How far the points in `mask` lie from their mean, with two axes of length one.

    For the power 2 it is the root-mean-square distance, and for 1, sqrt(2) times the mean one.
    """
    backend, deviations, count = backend_of(X), X - X[..., :1, :], X.shape[-2]
    xp, weights = backend.xp, 1 if mask is None else backend.cast(mask, X.dtype)[..., None]
    if mask is not None:
        count = as_divisor(xp.sum(weights, axis=-2, keepdims=True))
    mean = xp.sum(deviations * weights, axis=-2, keepdims=True) / count
    deviations = (deviations - mean) * weights
    if power == 1:
        return 2**0.5 * xp.sum(xp.abs(deviations), axis=(-2, -1), keepdims=True) / count
    return scaled_norms(vector_norms(deviations, -1), -1)[..., None, None] / count**0.5

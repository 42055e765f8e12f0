"""Readings at one point, reduced exactly to their mean, their precision and their scatter."""

from typing import Any, NamedTuple

from gpucur.backends import Array, backend_of, is_sparse
from gpucur.fused import as_divisor, promote, real_part
from gpucur.fused.inner import take_features
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.kernels.columns import used_columns
from gpucur.models.data import Data


class Sites(NamedTuple):
    """A site is a point with all the readings that the kernel cannot tell from it."""

    #: For each point, the first of its site.
    first: Array
    #: Only those first points are present, with their sites' weighted means and shifts.
    data: Data


def sites_of(K: KernelMatrix, data: Data) -> Sites:
    backend = K.backend
    data = data.for_each_point()
    xp = backend.xp
    P = backend.constant(K.down.array)
    if is_sparse(P):
        P = (P @ xp.sin(xp.arange(1.0, P.shape[1] + 1)))[:, None]
    else:
        P = take_features(P, used_columns(K.bound, P.shape[-1]))
    order = xp.argsort(xp.where(data.present, _keys(P), xp.inf), axis=-1, stable=True)
    P = backend.take_rows(P, order)
    present = backend.take(data.present, order)
    before = backend.take_rows(P, xp.broadcast_to(_previous(P), order.shape))
    places = xp.broadcast_to(backend.arange(P.shape[-2]), order.shape)
    fresh = xp.any(before != P, axis=-1) | ~present | (places == 0)
    return backend.shortcut(
        lambda: xp.all(fresh), lambda: Sites(places, data), lambda: _merged(data, order, fresh)
    )


def _previous(P: Array) -> Array:
    places = backend_of(P).arange(P.shape[-2])
    return backend_of(P).xp.where(places > 0, places - 1, places)


def _keys(P: Array) -> Array:
    """Equal for equal points, and seldom for others. A product could round equal rows apart."""
    backend = backend_of(P)
    xp = backend.xp
    P = backend.cast(P - P[..., :1, :], backend.double_dtype(P.dtype))
    mix = xp.sin(backend.cast(backend.arange(P.shape[-1]), P.dtype) + 1)
    return xp.sum(P * (mix / as_divisor(xp.max(xp.abs(P), axis=-2, keepdims=True))), axis=-1)


def _merged(data: Data, order: Array, fresh: Array) -> Sites:
    """In this `order`, each site is a run that begins with a `fresh` point."""
    backend = backend_of(order)
    xp = backend.xp
    back = backend.xp.argsort(order, axis=-1)
    runs = xp.cumulative_sum(backend.cast(fresh, order.dtype), axis=-1) - 1
    starts = xp.argsort(backend.cast(~fresh, xp.int8), axis=-1, stable=True)
    first = backend.take(backend.take(order, backend.take(starts, runs)), back)
    leader = data.take(first)
    weights = (leader.shifts / data.shifts)[..., None]
    terms = xp.concat(promote(weights * (data.y - leader.y), weights), axis=-1)
    sums = backend.take_rows(_to_end_of_run(backend.take_rows(terms, order), runs), back)
    total = real_part(sums[..., -1])
    present = data.present & (first == backend.arange(order.shape[-1]))
    y = xp.where(present[..., None], data.y + sums[..., :-1] / total[..., None], 0.0)
    return Sites(first, Data(y, xp.where(present, data.shifts / total, data.shifts), present))


def _to_end_of_run(X: Array, runs: Array) -> Array:
    """Sums of rows by doubling. Differences of one running sum would lose digits."""
    backend = backend_of(X)
    n = runs.shape[-1]
    xp = backend.xp
    places = backend.xp.broadcast_to(backend.arange(n), runs.shape)

    def step(i: Any, X: Array) -> Array:
        later = xp.where(places + 2**i < n, places + 2**i, places)
        same = (later > places) & (backend.take(runs, later) == runs)
        return X + xp.where(same[..., None], backend.take_rows(X, later), 0.0)

    return backend.loop(0, int(n - 1).bit_length(), step, X)

"""The points that tuning looks at, with repeated ones reduced to sites."""

from typing import Any, NamedTuple

import numpy as np

from gpucur.backends import Array, backend_of, on_host
from gpucur.fused import as_divisor
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.models.data import Data
from gpucur.models.sites import sites_of

_MOST_POINTS = 2**17
#: Readings that agree are copies of one, unless they disagree at this share of the repeated sites.
_DISAGREEING = 0.2
#: A point with more than this many times the usual shift says that much less of the size of y.
_ORDINARY_SHIFT = 100.0
#: A shift of this many times the small ones marks a fill value, if it exceeds y's variance too.
_HUGE_SHIFT = 1e6


class Readings(NamedTuple):
    """One row for each site. There may be an axis for groups in front."""

    points: Array
    #: Their weighted mean, and its shift, as it was given or for shifts of one.
    y: Array
    shifts: Array
    #: For each target, the sum of the squared deviations from that mean over their shifts. Then in
    #: two more columns, how many readings there are beyond one, and the sum of the logarithms of
    #: their shifts, less that of the site's.
    scatter: Array

    def take(self, places: Array) -> "Readings":
        """`places` may have an axis for groups."""
        backend = backend_of(places)
        xp = backend.xp
        flat = backend.xp.reshape(places, (-1,))
        if places.ndim == 1:
            points = backend.take_rows(self.points, flat)
        else:
            points = xp.reshape(backend.take_rows(self.points, flat), (*places.shape, -1))
        parts = (xp.take(X, flat, axis=0) for X in self[1:])
        return Readings(points, *(xp.reshape(X, (*places.shape, *X.shape[1:])) for X in parts))


class Sample(NamedTuple):
    """In a random order, in memory, and in double precision if there is one."""

    K: KernelMatrix
    #: The targets that vary, centred, and divided by the root of `variance`.
    readings: Readings
    variance: float
    #: On the host: which targets those are; and the usual shift of one reading.
    varies: Array
    shift: float
    #: About how many readings the whole data have; and the eps of the points as they were given.
    size: float
    eps: float

    @staticmethod
    def of(K: KernelMatrix, y: Array, shifts: Array, generator: np.random.Generator) -> "Sample":
        """`y` and `shifts` are on the host, in double precision. Infinite shifts do not count."""
        backend = K.backend
        counted = np.flatnonzero(shifts < np.inf)
        if not len(counted):
            raise ValueError("Every point is masked. Pass some that are not.")
        counted = counted[~_are_fill_values(y[counted], shifts[counted])]
        chosen = generator.permutation(counted)[:_MOST_POINTS]
        y = y[chosen]
        shifts = shifts[chosen]
        eps = backend.eps(K.dtype)
        K = backend.constant(K)
        K = K.on(K.down.take(_places(K, chosen))).astype(backend.double_dtype(K.dtype))
        usual = float(np.median(shifts))
        y, variance, varies = _standardised(y, np.minimum(_ORDINARY_SHIFT * usual / shifts, 1))
        first = on_host(
            backend.run(sites_of, K, Data(to_array(K, y), to_array(K, 1 + 0 * shifts), None)).first
        )
        leaders, *arrays = _by_site(np.asarray(first), y, shifts)
        K = K.on(K.down.take(_places(K, leaders)))
        readings = Readings(K.down.array, *(to_array(K, X) for X in arrays))
        size = (len(leaders) + arrays[-1][:, -2].sum()) * len(counted) / len(chosen)
        return Sample(K, readings, variance, varies, usual, size, eps)

    @property
    def sites(self) -> int:
        return int(self.K.shape[-1])


def to_array(K: KernelMatrix, value: Array) -> Array:
    """A value on the host, beside K's points."""
    return K.backend.asarray(np.asarray(value, f"f{K.backend.item_bytes(K.dtype)}"))


def to_arrays(K: KernelMatrix, values: list[Any]) -> list[Array]:
    """Several. A GPU gets them in one copy."""
    if not K.backend.on_gpu:
        return [to_array(K, value) for value in values]
    flat = to_array(K, np.concatenate([np.ravel(value) for value in values]))
    ends = np.cumsum([np.size(value) for value in values]).tolist()
    pairs = zip(values, ends, strict=True)
    return [K.backend.xp.reshape(flat[end - np.size(x) : end], np.shape(x)) for x, end in pairs]


def _places(K: KernelMatrix, indices: Array) -> Array:
    return K.backend.asarray(indices, K.backend.default_dtype("indexing"))


def _are_fill_values(y: Array, shifts: Array) -> Array:
    """Their residuals are tiny beside their shifts, which would lower the factor on all shifts."""
    huge = shifts >= _HUGE_SHIFT * np.quantile(shifts, 0.25, method="lower")
    return huge & (shifts > y[~huge].var(axis=0).max()) if huge.any() else huge


def _standardised(y: Array, weights: Array) -> tuple[Array, float, Array]:
    """The targets that vary; their mean variance; and which they are. If none does, all stay."""
    origin = y[np.argmax(weights)]
    centred = y - origin
    varies = np.abs(centred).max(axis=0) > 4 * np.finfo(float).eps * np.abs(origin)
    if not varies.any():
        return 0 * y, float(as_divisor(np.mean(origin**2))), varies
    centred = centred[:, varies] - np.average(centred[:, varies], 0, weights)
    peak = np.abs(centred).max()
    deviation = peak * np.average((centred / peak) ** 2, 0, weights).mean() ** 0.5
    return centred / deviation, float(deviation**2), varies


def _by_site(first: Array, y: Array, shifts: Array) -> tuple[Array, Array, Array, Array]:
    """The first point of each site, and the other arrays of `Readings`."""
    leaders, site = np.unique(first, return_inverse=True)

    def sums(values: Array) -> Array:
        return np.stack(
            [np.bincount(site, column) for column in values.reshape(len(site), -1).T], 1
        )

    repeated = np.bincount(site) > 1
    disagrees = sums((y != y[first]) * 1.0).any(axis=1)
    # A row that was merely copied would pass for proof that there is no noise.
    are_copies = disagrees.sum() < _DISAGREEING * repeated.sum()
    counts = disagrees[site] | (first == np.arange(len(site))) | (not are_copies)
    weights = (counts / shifts)[:, None]
    precisions = sums(weights)
    means = y[leaders] + sums(weights * (y - y[first])) / precisions
    logs = sums(counts * np.log(shifts)) + np.log(precisions)
    scatter = np.c_[sums(weights * (y - means[site]) ** 2), sums(counts * 1.0) - 1, logs]
    return leaders, means, 1 / precisions[:, 0], scatter

"""The sums over all points that a regression needs, from one pass that holds only a block."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import array_namespace

from gpucur.backends import NUMPY, Array, Backend, backend_of
from gpucur.decompositions.regress.data import Data, checked_targets
from gpucur.fused import abs2, adjoint, promoted, real_part, times
from gpucur.fused.triangular import mixed
from gpucur.kernels.base import real_points
from gpucur.matrices import require_finite, workers
from gpucur.matrices.tiled import Job, Output

#: Numbers in a block of features. With fewer, adding up the blocks' products would show.
_BLOCK_ENTRIES = 2**21
#: Up to this many features in all, a back end without threads takes them as one block.
_ONE_BLOCK_ENTRIES = 2**24


class Moments(NamedTuple):
    """For features R, one point a column, and weights w. In double precision if there is one."""

    #: `R diag(w) R^H`.
    gram: Array
    #: `R diag(w) y`.
    overlaps: Array
    #: `sum(w |y|^2)`, for each target.
    energy: Array
    #: `sum(w diagonal(K))`.
    trace: Array


def of_blocks(
    backend: Backend, features: Callable[[Any, int], Array], count: int, data: Data, diagonal: Array
) -> Moments:
    """From `features(start, length)`, which gives `count` features of those points."""
    xp, y, weights = backend.xp, data.y, data.weights
    *batch, n, _ = y.shape
    alike, double = weights.shape[-1] == 1, backend.double_dtype(y.dtype)
    roots = xp.where(weights > 0, xp.sqrt(xp.where(weights > 0, weights, 1.0)), 0.0)

    def block(start: Any, length: int) -> Array:
        R, targets = features(start, length), backend.slice(y, start, length, -2)
        if not alike:
            own = backend.slice(roots, start, length, -1)
            R, targets = R * own[..., None, :], targets * own[..., None]
        return backend.cast(xp.concat(promoted(R @ adjoint(R), times(R, targets)), axis=-1), double)

    whole = (
        backend is not NUMPY.threaded() and n * count * int(np.prod(batch)) <= _ONE_BLOCK_ENTRIES
    )
    entries = max(_BLOCK_ENTRIES, backend.block_entries) // int(np.prod(batch))
    size = n if whole else min(max(entries // count, 1024), 8192 + backend.block_entries // 16)
    both = backend.sum_blocks(block if whole else backend.recomputed(block), n, size)
    real = backend.real_dtype(double)
    weights = backend.cast(weights, real)
    both = both * weights[..., None] if alike else both
    energy = xp.sum(weights[..., None] * abs2(backend.cast(y, double)), axis=-2)
    trace = xp.sum(weights * backend.cast(diagonal, real), axis=-1)
    return Moments(both[..., :count], both[..., count:], energy, trace)


def of_columns(
    K: Any, indices: Array, points: Any, mixer: Array, data: Data, diagonal: Array
) -> Moments:
    """For the features `mixer @ K[indices, :]`. It is a lower triangle, or a column of scales.

    If K is a kernel, `points` is the kernel of the landmarks, and takes the place of `indices`.
    """
    if hasattr(K, "chunks"):
        return of_chunks(K.X, functools.partial(_kernel_chunk, points, mixer), data)

    def features(start: Any, length: int) -> Array:
        if points is None:
            C = K.rows_part(indices, start, length)
        else:
            C = points.kernel(points.X, K.backend.slice(K._sides[1], start, length, -2))
        return C * mixer if mixer.shape[-1] == 1 else mixed(mixer, C, True)

    count = indices.shape[-1] if points is None else points.shape[-1]
    return of_blocks(workers(K), features, count, data, diagonal)


def of_factor(F: Array, data: Data, diagonal: Array) -> Moments:
    """For the features `F^H`."""
    if hasattr(F, "dask"):
        moments = of_chunks(F, _factor_chunk, data)
        return moments._replace(trace=np.sum(data.weights * diagonal, dtype=float))
    backend = backend_of(F)
    return of_blocks(
        backend.threaded(),
        lambda start, length: adjoint(backend.slice(F, start, length, -2)),
        F.shape[-1],
        data,
        diagonal,
    )


def of_chunks(X: Any, function: Callable[[Array, Data], Moments], data: Data) -> Moments:
    """The sum of `function` over the chunks of a Dask array, and of the data that go with them."""
    from gpucur.matrices.dask import DaskMatrix, beside_chunks, in_dtype, whole_rows

    xp, (n, width) = array_namespace(X), X.shape
    y = beside_chunks(X, data.y)
    both = whole_rows(xp.concat([in_dtype(X, y.dtype), y], axis=1))
    present = np.ones(n, bool) if data.present is None else data.present
    work = functools.partial(_chunk, function, width, X.dtype, data.least)
    job = Job(work, (Output(True, np.add),) * 4, (np.broadcast_to(data.shifts, (n,)), present))
    gram, overlaps, energy, trace = DaskMatrix(both, both.dtype).run(job)
    return Moments(gram, overlaps, energy, trace[0])


def _chunk(
    function: Any, width: int, dtype: Any, least: Array, tile: Array, shifts: Array, present: Array
) -> tuple[Array, ...]:
    X = tile[:, :width] if dtype.kind == "c" else tile[:, :width].real
    data = Data(checked_targets(tile[:, width:], present), shifts, present)
    # Each chunk's weights are relative to its own smallest shift.
    return tuple(
        np.atleast_1d(part * float(least[0] / data.least[0])) for part in function(X, data)
    )


def _kernel_chunk(points: Any, mixer: Array, X: Array, data: Data) -> Moments:
    require_finite(np.abs(real_points(points.kernel, X)).max(), "The array of points")
    diagonal = real_part(points.kernel.diagonal(X))
    return of_columns(points.on(X, None), None, points, mixer, data, diagonal)


def _factor_chunk(F: Array, data: Data) -> Moments:
    return of_factor(F, data, backend_of(F).zeros((len(F),), F.real.dtype))

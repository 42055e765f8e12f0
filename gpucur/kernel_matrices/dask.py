"""Points that are a Dask array, and their kernel matrix. Only chosen points reach the client."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import dask.array as da
import numpy as np

from gpucur.backends import (
    NUMPY,
    Array,
    Backend,
    Random,
    Workers,
    backend_of,
    on_device_of,
    on_host,
)
from gpucur.fused import vector_norms
from gpucur.inputs.conversion import fetch, working_dtype
from gpucur.inputs.labels import match_labels, unwrap
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.kernel_matrices.points import Points
from gpucur.matrices import optional, overrides, require_finite, workers
from gpucur.matrices.dask import (
    DaskMatrix,
    chunk_like,
    in_dtype,
    unwrap_chunks,
    whole_rows,
)
from gpucur.matrices.frame import Axis
from gpucur.matrices.tiled import Job, Output

#: The default bandwidth follows the spread of at most this many points, evenly spaced.
_SAMPLE = 2**14


class DaskPoints(Points):
    """Each chunk holds whole points, and is checked whenever it is read."""

    distributed = True

    @property
    def backend(self) -> Backend:
        return NUMPY

    def take(self, indices: Array) -> Array:
        return self._chunks.rows(indices)

    def sample(self) -> Array:
        # The chunks may have another dtype than the array declares.
        return fetch(self.array[:: -(-self.array.shape[0] // _SAMPLE)]).astype(self.array.dtype)

    def total(self, function: Callable[..., Array], *vectors: Array) -> Array:
        return self._chunks.run(Job(partial(_on_part, function), (Output(True, np.add),), vectors))[
            0
        ]

    def collect(self, function: Callable[..., Array]) -> Array:
        return self._chunks.run(Job(partial(_on_part, function), (Output(False, np.add),)))[0]

    def apply(self, function: Any, tail: tuple[int, ...], dtype: Any) -> Any:
        meta = np.empty_like(self.array._meta, dtype, shape=(0,) * (1 + len(tail)))
        axes, work = dict(zip("j", tail, strict=False)), partial(unwrap_chunks, _on_chunk, function)
        return da.blockwise(work, "i" + "".join(axes), self.array, "ik", new_axes=axes, meta=meta)

    def pair(self, function: Callable[..., Array], other: Any, width: int) -> Points:
        X, work = self.array, partial(unwrap_chunks, _on_pair, function)
        other = other if other is X else chunk_like(X, other)
        options = {"new_axes": {"j": width}, "align_arrays": False, "meta": X._meta}
        return DaskPoints(da.blockwise(work, "ij", X, "ik", other, "il", **options))

    def astype(self, dtype: Any) -> Points:
        return DaskPoints(in_dtype(self.array, dtype))

    @cached_property
    def _chunks(self) -> DaskMatrix:
        """One for all passes, so that it notices chunks that change between them."""
        return DaskMatrix(self.array, self.array.dtype)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class DaskKernelMatrix(DaskMatrix, KernelMatrix):  # type: ignore[misc]
    """What `KernelMatrix` gives for such points. Its `source` is a lazy array of its entries."""

    __init__ = KernelMatrix.__init__

    @staticmethod
    def _as_points(X: Any, Y: Any, names: Axis) -> tuple[Any, Any, str]:
        X = as_lazy_points(X, "X")
        if Y is not None:
            Y = as_lazy_points(match_labels(Y, -1, names.labels, "Y"), "Y", X.shape[1])
        dtype = np.result_type(
            *(working_dtype(np.empty(0, Z.dtype), "X") for Z in (X, Y) if Z is not None)
        )
        return in_dtype(X, dtype), None if Y is None else in_dtype(Y, dtype), ""

    def _finish(self) -> None:
        X, Y = (_lazy(side) for side in (self.sides[0], self.sides[-1]))
        dtype = vars(KernelMatrix)["dtype"].fget(self)
        evaluate = partial(
            unwrap_chunks, _on_two_chunks, partial(KernelMatrix.between, self._local)
        )
        meta = np.empty((0, 0), dtype)
        source = da.blockwise(evaluate, "ij", X, "ik", Y, "jk", align_arrays=False, meta=meta)
        vars(self).update(source=source, target=dtype, recent={}, seen={})

    def __repr__(self) -> str:
        return f"{KernelMatrix.__repr__(self)[:-1]}, on Dask)"

    @property
    def _local(self) -> KernelMatrix:
        """The same kernel on one point in memory, which is all that a task needs of it."""
        return self.on(self.centre)

    def diagonal(self) -> Array:
        return (KernelMatrix if self.is_symmetric else DaskMatrix).diagonal(self)

    submatrix = KernelMatrix.submatrix

    def _gather_rows(self, rows: Any) -> Array:
        """Only these rows are evaluated, not the whole tiles that they lie in."""
        local = self._local.changed(transposed=self.transposed)
        found = self.across.collect(partial(KernelMatrix.between, local, self.down.take(rows)))
        require_finite(vector_norms(found, -1))
        return found

    @overrides(optional.for_one_call)
    def for_one_call(self) -> Self:
        return self.changed(norms={})

    @overrides(workers)
    def _workers(self) -> Workers:
        return NUMPY.serial

    @overrides(optional.probe)
    def _probe(self, random: Random) -> tuple[Array, Array]:
        return np.zeros(()), np.zeros(())

    @overrides(optional.times_rows)
    def _times_rows(self, rows: Array) -> Array:
        """With no more than a block of the kernel in any task."""
        down, across = _lazy(self.down), _lazy(self.across)
        product = partial(_product, self._local, self.transposed)
        lazy = da.from_array(rows, (-1, across.chunks[0]), name=False)
        meta = np.empty((0, 0, 0), np.result_type(rows, self.dtype))
        parts = da.blockwise(
            partial(unwrap_chunks, _on_two_chunks, product), "jpi", down, "ik", across, "jk",
            lazy, "pj", align_arrays=False, adjust_chunks={"j": 1}, meta=meta,
        )  # fmt: skip
        with self.computing():
            return parts.sum(axis=0).compute()


def as_lazy_points(X: Any, name: str, features: int | None = None) -> Any:
    """`X` as a Dask array whose chunks hold whole points."""
    X = DaskMatrix.prepare(da.asarray(unwrap(X)), name)
    if X.ndim != 2 or 0 in X.shape or features not in (None, X.shape[1]):
        wanted = f", with {features} features" if features else ""
        raise ValueError(f"{name} has shape {X.shape}. Pass one set of points, as rows{wanted}.")
    return whole_rows(X.rechunk({0: tuple(size for size in X.chunks[0] if size)}))


def _lazy(points: Points) -> Any:
    return points.array if points.distributed else da.from_array(points.array, -1)


def _check(*parts: Array) -> None:
    for P in parts:
        require_finite(vector_norms(P, -1), "The array of points")


def _on_part(function: Callable[..., Array], P: Array, *vectors: Array) -> tuple[Array]:
    _check(P)
    return (function(P, *vectors),)


def _on_chunk(function: Callable[..., Array], P: Array) -> Array:
    return on_device_of(P, partial(_on_part, function))[0]


def _on_pair(function: Callable[..., Array], P: Array, Q: Array) -> Array:
    return on_device_of(P, function, Q)


def _on_two_chunks(function: Callable[..., Array], P: Array, Q: Array, *rest: Array) -> Array:
    """On the device of P, or else of Q."""

    def call(_: Array, function: Any, P: Array, Q: Array, *rest: Array) -> Array:
        _check(P, Q)
        return function(P, Q, *rest)

    if backend_of(P) is not NUMPY and backend_of(Q) != backend_of(P):
        Q = on_host(Q)
    return on_device_of(Q if backend_of(P) is NUMPY else P, call, function, P, Q, *rest)


def _product(local: KernelMatrix, transposed: bool, P: Array, Q: Array, rows: Array) -> Array:
    return on_host(optional.times_rows(local.on(Q, P).T if transposed else local.on(P, Q), rows))[
        None
    ]

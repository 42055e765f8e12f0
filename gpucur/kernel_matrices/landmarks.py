"""Landmarks: the few columns of a square matrix K that stand in for all the others."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from gpucur.backends import Array, Backend, PyTree, Workers, backend_of, static
from gpucur.backends.workers import known_size
from gpucur.fused import adjoint, conj, times
from gpucur.fused.triangular import is_lower
from gpucur.inputs import as_matrix, as_operand, require_same_library
from gpucur.inputs.conversion import fetch
from gpucur.inputs.labels import match_labels
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.kernel_matrices.points import Points
from gpucur.matrices import DenseMatrix, Matrix, mixed_rows, overridable, require_finite, workers
from gpucur.matrices.frame import Axis

#: Numbers in a block of columns. With fewer, adding up the blocks' products would show.
_BLOCK_ENTRIES = 2**21
#: Up to this many numbers in all, a back end without threads takes them as one block.
_ONE_BLOCK_ENTRIES = 2**24


class Factor(NamedTuple):
    """`K ~ R^H R`, where `R = mixer @ C` for the landmarks' rows C of K."""

    #: None if it has to stay on a cluster.
    R: Array | None
    mixer: Array
    #: The trace of `K - R^H R`.
    error: Array
    #: The lowest of the quantities met that a positive semidefinite K keeps at zero or above.
    lowest: Array


@dataclass(frozen=True, eq=False)
class Landmarks(PyTree, ABC):
    """C stands for their k rows of K. A `function` is a `functools.partial`."""

    #: Their places among K's own; None if they are other points.
    indices: Array | None
    #: If choosing them has formed the Nystrom factor.
    factor: Factor | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def count(self) -> int: ...

    @property
    @abstractmethod
    def matrix(self) -> KernelMatrix:
        """The kernel matrix of the landmarks themselves; or an error, if K was an array."""

    @abstractmethod
    def block(self, K: Any) -> Array:
        """Their own k x k part of K."""

    @abstractmethod
    def rows(self, K: Any) -> Matrix:
        """C."""

    @abstractmethod
    def mix(self, K: Any, mixer: Array) -> Array:
        """`mixer @ C`, for a lower triangle, with no second array of that size."""

    @abstractmethod
    def sum_blocks(self, K: Any, function: Callable[..., Array], *vectors: Array) -> Array:
        """The sum of `function` of each block of C's columns, and of those entries of `vectors`."""

    @abstractmethod
    def map_blocks(self, K: Any, function: Callable[..., Array]) -> Array:
        """Its results for the blocks, joined along their last axis."""

    @abstractmethod
    def at(self, X_new: Any, function: Any, tail: tuple[int, ...], dtype: Any) -> Array:
        """`function` of the k x q matrix for a user's new points; lazy, if they are.

        It must give `dtype` and the shape `tail` for each point.
        """


@dataclass(frozen=True, eq=False)
class ColumnLandmarks(Landmarks):
    """Of a matrix that has no points. With no indices, they are all its columns."""

    #: K's batch axes and size, and the labels of its columns.
    shape: tuple[int, ...] = static()
    columns: Axis = static()

    @property
    def count(self) -> int:
        return int((self if self.indices is None else self.indices).shape[-1])

    @property
    def matrix(self) -> KernelMatrix:
        raise ValueError(
            "K was an array, which does not tell the prior variance of a new point. "
            "Pass a gpucur.KernelMatrix to regress."
        )

    def block(self, K: Matrix) -> Array:
        return K.submatrix(self.indices)

    def rows(self, K: Matrix) -> Matrix:
        return DenseMatrix(K.rows(self.indices))

    def mix(self, K: Matrix, mixer: Array) -> Array:
        return mixed_rows(K, self.indices, mixer, True)

    def sum_blocks(self, K: Matrix, function: Callable[..., Array], *vectors: Array) -> Array:
        read = partial(K.rows_part, self.indices)
        return sum_column_blocks(workers(K), read, self.count, function, *vectors)

    def map_blocks(self, K: Matrix, function: Callable[..., Array]) -> Array:
        team = workers(K)
        size = team.block_length((*K.shape[:-2], 1, self.count), least=512)
        return team.map_blocks(
            lambda *part: function(K.rows_part(self.indices, *part)), K.shape[-1], size
        )

    def at(self, X_new: Any, function: Any, tail: tuple[int, ...], dtype: Any) -> Array:
        backend = backend_of(function.args[0])
        values = self._kernel_values(X_new, backend).T
        C = values if self.indices is None else DenseMatrix(values.rows(self.indices))
        require_finite(C.norm(), "X_new")
        if backend.is_complex(C.dtype):
            C = DenseMatrix(conj(C.to_dense()))
        return backend.run(function.func, *function.args, C, **function.keywords)

    def _kernel_values(self, X_new: Any, backend: Backend) -> Matrix:
        """The kernel between new points and all the old ones, checked."""
        if isinstance(X_new, list | tuple):
            X_new = as_operand(X_new, backend, "X_new")
        if getattr(X_new, "ndim", 2) == 1:
            raise ValueError("X_new is a vector. Pass one row for each new point: X_new[None].")
        cross = as_matrix(match_labels(X_new, -1, self.columns.labels, "X_new"), "X_new")
        require_same_library(cross.backend, backend, "X_new")
        batch = self.shape[:-1] if self.indices is None else tuple(self.indices.shape[:-1])
        if cross.shape[:-2] + cross.shape[-1:] != (*batch, self.shape[-1]):
            raise ValueError(
                f"X_new has shape {cross.shape}. Pass {self.shape[-1]} columns, one row for each "
                f"new point, and the batch axes {batch}."
            )
        return cross


@dataclass(frozen=True, eq=False)
class PointLandmarks(Landmarks):
    """Of a `KernelMatrix`. They are in memory, wherever its points are."""

    own: KernelMatrix

    @property
    def count(self) -> int:
        return self.own.shape[-1]

    @property
    def matrix(self) -> KernelMatrix:
        return self.own

    def block(self, K: Any = None) -> Array:
        return self.own.between(self.own.down.array, self.own.down.array)

    def rows(self, K: KernelMatrix) -> Matrix:
        return self.own.on(self.own.down, K.across)

    def mix(self, K: KernelMatrix, mixer: Array) -> Array:
        return adjoint(features_of(mixer, self.rows(K)))

    def sum_blocks(self, K: KernelMatrix, function: Callable[..., Array], *vectors: Array) -> Array:
        return K.across.total(partial(_sum_over_part, self.own, function), *vectors)

    def map_blocks(self, K: KernelMatrix, function: Callable[..., Array]) -> Array:
        return K.across.collect(partial(_map_over_part, self.own, function))

    def at(self, X_new: Any, function: Any, tail: tuple[int, ...], dtype: Any) -> Array:
        return self.on_points(self.conform(X_new), function, tail, dtype)

    def on_points(self, points: Points, function: Any, tail: tuple[int, ...], dtype: Any) -> Array:
        """`at`, for points that have been checked."""
        return points.apply(partial(_against, self.own.for_one_call(), function), tail, dtype)

    def conform(self, X_new: Any, name: str = "X_new") -> Points:
        return self.own.layout.conform(X_new, self.own.down.array, name)


@overridable
def landmarks_at(K: Matrix, indices: Array) -> Landmarks:
    """The landmarks that are these columns of K; for None, all of them."""
    return ColumnLandmarks(indices, K.shape[:-1], K.frame.columns)


@landmarks_at.register(KernelMatrix)  # type: ignore[attr-defined, untyped-decorator]
def _points_at(K: KernelMatrix, indices: Array) -> Landmarks:
    return PointLandmarks(
        indices, K.on(fetch(K.across.array) if indices is None else K.down.take(indices))
    )


def has_points(K: Matrix) -> bool:
    """Whether K is the kernel of one set of points, so that any of them make a matrix too."""
    return isinstance(K, KernelMatrix) and K.is_symmetric


def is_distributed(K: Matrix) -> bool:
    """Whether those points are on a cluster, where a factor has to stay too."""
    return isinstance(K, KernelMatrix) and K.is_symmetric and K.down.distributed


def features_of(mixer: Array, C: Matrix) -> Array:
    """`(mixer @ C)^H`."""
    backend, count = C.backend, mixer.shape[-1]
    indices = backend.xp.broadcast_to(backend.arange(count), (*C.shape[:-2], count))
    if isinstance(C, DenseMatrix):
        return adjoint(times(mixer, C.to_dense()))
    return adjoint(mixed_rows(C, indices, backend.cast(mixer, C.dtype), is_lower(mixer)))


def sum_column_blocks(
    team: Workers, read: Callable[[Any, int], Array], count: int, function: Any, *vectors: Array
) -> Array:
    """`Landmarks.sum_blocks`, for `count` rows that `read(start, length)` gives a part of."""
    backend, (*batch, _, n) = team.backend, vectors[0].shape

    def block(start: Any, length: int) -> Array:
        return function(
            read(start, length), *(backend.slice(x, start, length, -1) for x in vectors)
        )

    if not team.concurrent and n * count * known_size(batch) <= _ONE_BLOCK_ENTRIES:
        return block(0, n)
    entries = max(_BLOCK_ENTRIES, team.block_entries) // known_size(batch)
    size = min(max(entries // count, 1024), 8192 + team.block_entries // 16)
    return team.sum_blocks(backend.recomputed(block), n, size)


def _reader(own: KernelMatrix, P: Array) -> Callable[[Any, int], Array]:
    return lambda start, length: own.between(
        own.down.array, own.backend.slice(P, start, length, -2)
    )


def _sum_over_part(own: KernelMatrix, function: Any, P: Array, *vectors: Array) -> Array:
    return sum_column_blocks(workers(own), _reader(own, P), own.shape[-1], function, *vectors)


def _map_over_part(own: KernelMatrix, function: Any, P: Array) -> Array:
    team, read = workers(own), _reader(own, P)
    size = team.block_length(own.shape, least=512)
    return team.map_blocks(lambda *part: function(read(*part)), P.shape[-2], size)


def _against(own: KernelMatrix, function: Any, P: Array) -> Array:
    return own.backend.run(function.func, *function.args, own.on(own.down, P), **function.keywords)

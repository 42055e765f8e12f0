"""The kernel matrix of points that are a Dask array."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import dask.array as da
import numpy as np

from gpucur.backends import NUMPY, Array, Random, backend_of, is_array, on_device_of, on_host
from gpucur.fused import real_part, squared_norms, vector_norms
from gpucur.inputs import as_multiplicand
from gpucur.inputs.conversion import fetched
from gpucur.inputs.labels import frame_of, matched, unwrapped
from gpucur.kernels.algebra import KernelAlgebra, Parts
from gpucur.kernels.base import Kernel, real_points
from gpucur.kernels.products import mixed_features
from gpucur.matrices.dask import DaskMatrix, beside_chunks, hosted, in_dtype, unlisted, whole_rows
from gpucur.matrices.finite import require_finite
from gpucur.matrices.frame import WHOLE, Frame
from gpucur.matrices.tiled import Job, Output

#: The default bandwidth follows the spread of at most this many points, evenly spaced.
_SAMPLE = 2**14
#: Kernel values that one task holds at a time.
_ENTRIES = 2**22


@dataclass(frozen=True, eq=False, repr=False)
class DaskKernelMatrix(DaskMatrix, KernelAlgebra):
    """What `KernelMatrix` gives for such points. Only chosen points ever reach the client."""

    X: Any = field(kw_only=True)
    Y: Any = field(kw_only=True)
    #: A `KernelMatrix` with the same kernel, on a point in memory.
    local: Any = field(kw_only=True)
    #: `X`, for passes over it.
    chunks: DaskMatrix = field(kw_only=True)

    @staticmethod
    def of(X: Any, Y: Any, make_local: Any) -> "DaskKernelMatrix":
        sides, names = [frame_of(side) for side in (X, X if Y is None else Y)], frame_of(X).columns
        X = as_lazy_points(X, "X")
        Y = (
            None
            if Y is None
            else as_lazy_points(matched(Y, -1, names.labels, "Y"), "Y", X.shape[1])
        )
        local = make_local(
            names, _sample(X), None if Y is None else np.zeros((1, X.shape[1]), Y.dtype)
        )
        X, Y = (None if side is None else in_dtype(side, local.X.dtype) for side in (X, Y))
        return _assembled(X, Y, local, Frame(sides[0].rows, sides[1].rows, plain=sides[0] != WHOLE))

    def __repr__(self) -> str:
        name = self.local.kernel.name
        return f"KernelMatrix(shape={self.shape}, kernel={name!r}, dtype={self.dtype}, on Dask)"

    def __matmul__(self, x: Any) -> Array:
        x = as_multiplicand(x, NUMPY, self.shape, self.dtype, -1, self.frame)
        rows, present = np.atleast_2d(x.T), self.T.present()
        product = self.T.times_rows(rows if present is None else np.where(present, rows, 0))
        return product[0] if x.ndim == 1 else product.T

    def times_rows(self, rows: Array) -> Array:
        """`rows @ self`, with no more than a block of the kernel in any task."""
        down, across = (self.X, self.X if self.Y is None else self.Y)[
            :: -1 if self.transposed else 1
        ]
        work = functools.partial(unlisted, _product, self.local, self.transposed)
        lazy = da.from_array(rows, (-1, down.chunks[0]), name=False)
        meta = np.empty((0, 0, 0), np.result_type(rows, self.dtype))
        parts = da.blockwise(
            work, "ipj", lazy, "pi", down, "ik", across, "jk",
            align_arrays=False, adjust_chunks={"i": 1}, meta=meta,
        )  # fmt: skip
        with self.computing():
            return parts.sum(axis=0).compute()

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(self.local.parameters)

    def diagonal(self) -> Array:
        if self.Y is not None:
            return super().diagonal()
        return self.unexplained(None, None)

    def present(self) -> Array | None:
        kernel = self.local.kernel
        if kernel.present(self.local.X) is None:
            return None
        return self.chunks.run(Job(functools.partial(_present, kernel), (Output(False, np.add),)))[
            0
        ]

    def known_definite(self) -> bool:
        return bool(self.Y is None and self.local.kernel.definite)

    def probe(self, random: Random) -> tuple[Array, Array]:
        return np.zeros(()), np.zeros(())

    def submatrix(self, indices: Array) -> Array:
        return self.landmarks(indices).to_dense() if self.Y is None else super().submatrix(indices)

    def landmarks(self, indices: Array) -> Any:
        if not self.local.flags:
            return self.local.on(self.chunks.rows(indices), None)
        with self.computing():  # A gather would refuse padding that is not finite.
            return self.local.on(hosted(self.X)[indices].compute(), None)

    def beside(self, landmarks: Any) -> "DaskKernelMatrix":
        """The kernel between some points in memory and these."""
        return _assembled(da.from_array(landmarks.X, -1), self.X, self.local, WHOLE)

    def _gathered(self, rows: Any) -> Array:
        """Only these rows are evaluated, not the whole tiles that they lie in."""
        down, across = (self.X, self.X if self.Y is None else self.Y)[
            :: -1 if self.transposed else 1
        ]
        with self.computing():
            points = da.from_array(hosted(down)[rows].compute(), -1)
        X, Y = (points, across)[:: -1 if self.transposed else 1]
        part = _assembled(X, Y, self.local, WHOLE)
        return DaskMatrix._gathered(part.T if self.transposed else part, np.arange(len(rows)))

    def on_cluster(self) -> bool:
        return self.Y is None

    def factor(self, landmarks: Any, mixer: Array) -> Any:
        """A Nystrom factor, as a lazy Dask array."""
        return lazily(self.X, landmarks, mixed_features, (mixer,), mixer.shape[:1], mixer.dtype)

    def unexplained(self, landmarks: Any, mixer: Array) -> Array:
        """The diagonal of the kernel matrix, less that of this Nystrom approximation."""
        work = functools.partial(_unexplained, self.local.kernel, landmarks, mixer)
        return self.chunks.run(Job(work, (Output(False, np.add),)))[0]

    @property
    def _parts(self) -> Parts:
        return Parts(
            self.X,
            self.Y,
            self.local.kernel,
            self.local.flags,
            self.local.names,
            False,
            (None, None),
        )

    def _of_parts(self, parts: Parts) -> Self:
        X = as_lazy_points(parts.X, "X")
        Y = None if parts.Y is None else as_lazy_points(parts.Y, "Y")
        local = self.local.changed(
            X=np.ones((1, X.shape[1]), X.dtype),
            kernel=parts.kernel,
            flags=parts.flags,
            names=parts.names,
        )
        matrix: Any = _assembled(X, Y, local, self.frame.T if self.transposed else self.frame)
        return cast(Self, matrix.T if self.transposed else matrix)

    def _sample(self, points: Array) -> Array:
        return (
            np.zeros(points.shape, points.dtype)
            if len(points) == 1 < len(self.X)
            else _sample(points)
        )

    def _as_mask(self, mask: Any) -> Array:
        return hosted(
            da.asarray(unwrapped(mask) if is_array(unwrapped(mask)) else np.asarray(mask))
        )

    def _flagged(self, points: Array, mask: Array) -> Array:
        column = beside_chunks(points, mask.astype(points.dtype)[:, None])
        return da.concatenate([points, column], axis=1)

    def _equal(self, P: Array, Q: Array, one_origin: bool) -> bool:
        if P.name == Q.name:
            return True
        return bool(da.isclose(hosted(P), hosted(Q), 0, 0, equal_nan=True).all().compute())


def as_lazy_points(X: Any, name: str, features: int | None = None) -> Any:
    """`X` as a Dask array whose chunks hold whole points."""
    X = DaskMatrix.prepared(da.asarray(unwrapped(X)), name)
    if X.ndim != 2 or 0 in X.shape or features not in (None, X.shape[1]):
        wanted = f", with {features} features" if features else ""
        raise ValueError(f"{name} has shape {X.shape}. Pass one set of points, as rows{wanted}.")
    return whole_rows(X.rechunk({0: tuple(size for size in X.chunks[0] if size)}))


def lazily(
    X: Any, landmarks: Any, function: Callable[..., Array], arrays: Any, tail: Any, dtype: Any
) -> Any:
    """`function(landmarks.against(chunk), *arrays)` for each chunk of `X`."""
    work = functools.partial(unlisted, _on_chunk, function, landmarks, arrays)
    meta = np.empty_like(X._meta, dtype, shape=(0,) * (1 + len(tail)))
    axes = dict(zip("j", tail, strict=False))
    return da.blockwise(work, "i" + "".join(axes), X, "ik", new_axes=axes, meta=meta)


def require_real_points(kernel: Kernel, P: Array) -> None:
    require_finite(vector_norms(real_points(kernel, P), -1), "The array of points")


def _assembled(X: Any, Y: Any, local: Any, frame: Frame) -> DaskKernelMatrix:
    # Each chunk is checked when it is read.
    local = local.on(local.X[:1].copy(), None).changed(holes=False)
    evaluate = functools.partial(unlisted, _evaluated, local.kernel)
    meta = np.empty((0, 0), local.dtype)
    source = da.blockwise(
        evaluate, "ij", X, "ik", X if Y is None else Y, "jk",
        align_arrays=False, meta=meta,
    )  # fmt: skip
    frame, chunks = replace(frame, rounding=local.kernel.rounding), DaskMatrix(X, X.dtype)
    return DaskKernelMatrix(source, local.dtype, X=X, Y=Y, local=local, chunks=chunks, frame=frame)


def _sample(X: Any) -> Array:
    return fetched(X[:: -(-X.shape[0] // _SAMPLE)])


def _evaluated(kernel: Kernel, P: Array, Q: Array) -> Array:
    return _on_a_device(_block, kernel, P, Q)


def _on_a_device(
    function: Callable[..., Array], held: Any, P: Array, Q: Array, *rest: Any
) -> Array:
    """`function(held, P, Q, *rest)`, on the device of P, or else of Q. It checks the points."""

    def checked(_: Array, held: Any, P: Array, Q: Array, *rest: Any) -> Array:
        for side in (P, Q):
            require_real_points(getattr(held, "kernel", held), side)
        return function(held, P, Q, *rest)

    if backend_of(P) is not NUMPY and backend_of(Q) != backend_of(P):
        Q = on_host(Q)
    return on_device_of(Q if backend_of(P) is NUMPY else P, checked, held, P, Q, *rest)


def _block(kernel: Kernel, P: Array, Q: Array) -> Array:
    return kernel(P, Q)


def _product(local: Any, transposed: bool, rows: Array, P: Array, Q: Array) -> Array:
    def product(local: Any, P: Array, Q: Array, rows: Array) -> Array:
        return on_host((local.on(Q, P) if transposed else local.on(P, Q).T) @ rows.T).T[None]

    return _on_a_device(product, local, P, Q, rows)


def _present(kernel: Kernel, P: Array) -> tuple[Array]:
    return (kernel.present(P),)


def _on_chunk(function: Callable[..., Array], landmarks: Any, arrays: Any, P: Array) -> Array:
    def result(landmarks: Any, P: Array, Z: Array, *arrays: Array) -> Array:
        return function(landmarks.against(P), *arrays)

    return _on_a_device(result, landmarks, P, landmarks.X, *arrays)


def _unexplained(kernel: Kernel, landmarks: Any, mixer: Array, P: Array) -> tuple[Array]:
    def block(start: int, length: int) -> Array:
        return squared_norms(
            mixed_features(landmarks.against(P[start : start + length]), mixer), -1
        )

    require_real_points(kernel, P)
    diagonal = real_part(kernel.diagonal(P))
    if mixer is None:
        return (diagonal,)
    return (diagonal - backend_of(P).map_blocks(block, len(P), max(1, _ENTRIES // len(mixer))),)

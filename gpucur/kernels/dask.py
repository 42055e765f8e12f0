"""The kernel matrix of points that are a Dask array."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import numpy as np

from gpucur.backends import NUMPY, Array, Random
from gpucur.fused import adjoint, real_part, squared_norms, vector_norms
from gpucur.inputs.labels import frame_of, matched, unwrapped
from gpucur.kernels.base import Kernel
from gpucur.matrices.dask import DaskMatrix
from gpucur.matrices.finite import require_finite
from gpucur.matrices.frame import WHOLE
from gpucur.matrices.tiled import Job, Output

#: The default bandwidth follows the spread of at most this many points, evenly spaced.
_SAMPLE = 2**14
#: Kernel values that one task holds at a time.
_ENTRIES = 2**22


@dataclass(frozen=True, eq=False, repr=False)
class DaskKernelMatrix(DaskMatrix):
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
        X = points(X, "X")
        sample = X[:: -(-X.shape[0] // _SAMPLE)].compute()
        Y = None if Y is None else points(matched(Y, -1, names.labels, "Y"), "Y", X.shape[1])
        local = make_local(names, sample, None if Y is None else np.zeros((1, X.shape[1]), Y.dtype))
        local = local.on(local.X[:1].copy(), None)
        X, Y = (None if side is None else side.astype(local.X.dtype) for side in (X, Y))
        other = X if Y is None else Y
        evaluate = functools.partial(_evaluated, local.kernel)
        meta = np.empty((0, 0), local.dtype)
        source = da.blockwise(
            evaluate, "ij", X, "ik", other, "jk", concatenate=True, align_arrays=False, meta=meta
        )
        frame = replace(
            local.frame, rows=sides[0].rows, columns=sides[1].rows, plain=sides[0] != WHOLE
        )
        chunks = DaskMatrix(X, X.dtype)
        return DaskKernelMatrix(
            source, local.dtype, X=X, Y=Y, local=local, chunks=chunks, frame=frame
        )

    def __repr__(self) -> str:
        name = self.local.kernel.name
        return f"KernelMatrix(shape={self.shape}, kernel={name!r}, dtype={self.dtype}, on Dask)"

    @property
    def parameters(self) -> dict[str, Any]:
        return dict(self.local.parameters)

    def diagonal(self) -> Array:
        if self.Y is not None:
            return super().diagonal()
        return self.unexplained(None, None)

    def probe(self, random: Random) -> tuple[Array, Array]:
        return np.zeros(()), np.zeros(())

    def submatrix(self, indices: Array) -> Array:
        return self.landmarks(indices).to_dense() if self.Y is None else super().submatrix(indices)

    def landmarks(self, indices: Array) -> Any:
        return self.local.on(self.chunks.rows(indices), None)

    def on_cluster(self) -> bool:
        return self.Y is None

    def features(self, landmarks: Any, mixer: Array) -> Any:
        """A Nystrom factor, as a lazy Dask array."""
        return features(self.X, landmarks.X, landmarks.kernel, mixer)

    def unexplained(self, landmarks: Any, mixer: Array) -> Array:
        """The diagonal of the kernel matrix, less that of this Nystrom approximation."""
        work = functools.partial(_unexplained, self.local.kernel, landmarks and landmarks.X, mixer)
        return self.chunks.run(Job(work, (Output(False, np.add),)))[0]


def points(X: Any, name: str, features: int | None = None) -> Any:
    """`X` as a Dask array whose chunks hold whole points."""
    X = DaskMatrix.prepared(da.asarray(unwrapped(X)), name)
    if X.ndim != 2 or 0 in X.shape or features not in (None, X.shape[1]):
        wanted = f", with {features} features" if features else ""
        raise ValueError(f"{name} has shape {X.shape}. Pass one set of points, as rows{wanted}.")
    return X.rechunk((tuple(size for size in X.chunks[0] if size), -1))


def features(X: Any, landmarks: Array, kernel: Kernel, mixer: Array) -> Any:
    """`(mixer @ kernel(landmarks, X))^H`, with the chunks of `X`."""
    X = points(X, "X_new", landmarks.shape[1]).astype(landmarks.dtype)
    work = functools.partial(_features, kernel, landmarks, mixer)
    return X.map_blocks(work, chunks=(X.chunks[0], len(mixer)), meta=np.empty((0, 0), mixer.dtype))


def _evaluated(kernel: Kernel, P: Array, Q: Array) -> Array:
    with NUMPY.context():
        for side in (P, Q):
            require_finite(vector_norms(side, -1), "The array of points")
        return kernel(P, Q)


def _features(kernel: Kernel, landmarks: Array, mixer: Array, P: Array) -> Array:
    def block(start: int, length: int) -> Array:
        return mixer @ _evaluated(kernel, landmarks, P[start : start + length])

    return adjoint(NUMPY.map_blocks(block, len(P), max(1, _ENTRIES // len(mixer))))


def _unexplained(kernel: Kernel, landmarks: Array, mixer: Array, P: Array) -> tuple[Array]:
    def block(start: int, length: int) -> Array:
        return squared_norms(_features(kernel, landmarks, mixer, P[start : start + length]), -1)

    with NUMPY.context():
        require_finite(vector_norms(P, -1), "The array of points")
        diagonal = real_part(kernel.diagonal(P))
        if mixer is None:
            return (diagonal,)
        return (diagonal - NUMPY.map_blocks(block, len(P), max(1, _ENTRIES // len(mixer))),)

"""scikit-learn's kernels on its samples: by gpucur's own code where there is any."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import issparse
from sklearn.metrics.pairwise import KERNEL_PARAMS, pairwise_kernels

from gpucur import arguments
from gpucur.backends import Array, backend_of
from gpucur.fused import times
from gpucur.inputs import as_matrix
from gpucur.kernel_matrices.landmarks import features_of
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.kernels.function import in_large_blocks
from gpucur.matrices.frame import Frame

_OWN = ("rbf", "laplacian", "polynomial", "poly", "linear", "cosine")


@dataclass(frozen=True)
class SampleKernel:
    """An estimator's `kernel`, with the parameters that it takes."""

    kernel: Any
    parameters: dict[str, Any]
    n_jobs: int | None = None

    @staticmethod
    def of(
        kernel: Any, named: dict[str, Any], own: dict[str, Any] | None, n_jobs: Any = None
    ) -> "SampleKernel":
        """`named` is for a kernel with a name, and `own` for a callable."""
        if callable(kernel) or kernel == "precomputed":
            return SampleKernel(kernel, dict(own or {}), n_jobs)
        known = KERNEL_PARAMS[arguments.choice("kernel", kernel, KERNEL_PARAMS)]
        given = {
            name: value for name, value in named.items() if name in known and value is not None
        }
        return SampleKernel(kernel, given, n_jobs)

    @property
    def precomputed(self) -> bool:
        return bool(self.kernel == "precomputed")

    def matrix(self, X: Any, rounding: float = 0.0) -> Any:
        """The kernel matrix of the samples, never formed."""
        if self.precomputed:
            if X.shape[0] != X.shape[1]:
                raise ValueError(f"A precomputed kernel must be square, got shape {X.shape}.")
            return as_matrix(X, "X").changed(frame=Frame(rounding=rounding))
        if (own := self._own(X)) is not None:
            return own
        backend = backend_of(X)
        numbers = backend.arange(X.shape[0])

        def between(P: Array, Q: Array) -> Array:
            return self._pairwise(
                *(rows(X, backend.cast(side[:, 0], numbers.dtype)) for side in (P, Q))
            )

        # The points are the samples' numbers, so that scikit-learn can evaluate any kernel.
        dtype = X.dtype if X.shape[0] < 2**24 else backend.double_dtype(X.dtype)
        K = KernelMatrix(backend.cast(numbers, dtype)[:, None], kernel=between)
        return K if callable(self.kernel) else K.changed(bound=in_large_blocks(K.bound))

    def between(self, X: Any, landmarks: Any, indices: Array) -> Array:
        """One row for each sample. If precomputed, the landmarks are the columns at `indices`."""
        if self.precomputed:
            return as_matrix(X, "X").T.rows(indices).mT
        if (own := self._own(landmarks, X)) is not None:
            return own.to_dense().mT
        return self._pairwise(X, landmarks)

    def apply(self, X: Any, landmarks: Any, indices: Array, mixer: Array) -> Array:
        """`between(X, landmarks) @ mixer.T`, a block of samples at a time."""
        backend = backend_of(mixer)
        if not self.precomputed and (own := self._own(landmarks, X)) is not None:
            with backend.context():
                many = mixer.shape[0] > 16
                product = features_of(mixer, own) if many else own.T @ mixer.mT
                return backend.cast(product, X.dtype)

        def block(start: int, length: int) -> Array:
            part = X[start : start + length, :]
            return backend.cast(times(mixer, self.between(part, landmarks, indices).mT), X.dtype)

        with backend.context():
            return backend.serial.map_blocks(
                block, X.shape[0], max(2**20 // mixer.shape[1], 2048)
            ).mT

    def _pairwise(self, X: Any, Y: Any) -> Array:
        options = {"metric": self.kernel, "filter_params": True, "n_jobs": self.n_jobs}
        return backend_of(X).asarray(pairwise_kernels(X, Y, **options, **self.parameters), X.dtype)

    def _own(self, X: Any, Y: Any = None) -> KernelMatrix | None:
        """With scikit-learn's defaults; None if gpucur has no such kernel."""
        if self.kernel not in _OWN:
            return None
        defaults = {"gamma": 1 / X.shape[1]} if "gamma" in KERNEL_PARAMS[self.kernel] else {}
        parameters = defaults | self.parameters
        degree = parameters.get("degree", 1)
        usual = parameters.get("gamma", 1) != 0 and degree % 1 == 0 and degree >= 1
        return KernelMatrix(X, Y, kernel=self.kernel, **parameters) if usual else None


def rows(X: Any, indices: Array) -> Any:
    return X[np.asarray(indices)] if issparse(X) else backend_of(X).take_rows(X, indices)

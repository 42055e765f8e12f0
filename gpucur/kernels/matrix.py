"""Kernel matrices, evaluated a block at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self, cast

from array_api_compat import is_dask_array

from gpucur.backends import Array, Backend, Random, backend_of, entry_point, static
from gpucur.fused import adjoint, promoted, times, vector_norms
from gpucur.fused.triangular import is_lower
from gpucur.inputs import as_multiplicand
from gpucur.inputs.conversion import as_array
from gpucur.inputs.labels import frame_of, matched, unwrapped
from gpucur.inputs.points import as_points, partners
from gpucur.kernels.base import Kernel
from gpucur.kernels.named import named_kernel
from gpucur.kernels.user import user_kernel
from gpucur.matrices import mixed_rows, require_memory
from gpucur.matrices.frame import WHOLE, Axis, Frame
from gpucur.matrices.protocol import Matrix
from gpucur.typing import ArrayLike, KernelName, MatrixLike


@dataclass(frozen=True, eq=False, init=False, repr=False)
class KernelMatrix(Matrix):
    """The matrix `K[i, j] = kernel(X[i], Y[j])`, which is never formed.

    Pass it to `nystrom`, `cur` or `interpolative`. It holds the points without a copy, and is a
    JAX pytree.

    Parameters
    ----------
    X : array, shape (..., m, d)
        A Dask array stays on its workers.
    Y : array, shape (..., n, d), optional
        By default `X`.
    kernel : str or callable
        With `r = |(x - y) / length_scale|`:

        - "rbf": `exp(-gamma |x - y|^2)`, or `exp(-r^2 / 2)`.
        - "laplacian": `exp(-gamma |x - y|_1)`, or `exp(-|(x - y) / length_scale|_1)`.
        - "matern": the Matern function of `r`, for `nu` 0.5, 1.5 (the default) or 2.5.
        - "polynomial": `(gamma x.y + coef0)^degree`; by default 1 / d, 1 and 3.
        - "linear" and "cosine".
        - A callable: `kernel(P, Q, **parameters)` gives the matrix for two blocks of points.
    **parameters
        As in scikit-learn. `length_scale` is a number, or one for each feature. With neither it
        nor `gamma`, the bandwidth follows the spread of `X`: for "rbf", `gamma` is one over the
        mean squared distance between two points.

    Examples
    --------
    >>> import gpucur
    >>> K = gpucur.KernelMatrix([[0.0], [1.0]], kernel="rbf", gamma=0.5)
    >>> K.to_dense().round(3)
    array([[1.   , 0.607],
           [0.607, 1.   ]])
    """

    X: Array
    Y: Array | None
    kernel: Kernel
    #: The labels of the features.
    names: Axis = static(default=Axis())

    def __new__(cls, X: Any = None, Y: Any = None, **options: Any) -> Self:
        if not (is_dask_array(unwrapped(X)) or is_dask_array(unwrapped(Y))):
            return super().__new__(cls)
        from gpucur.kernels.dask import DaskKernelMatrix

        def local(names: Axis, *samples: Array) -> KernelMatrix:
            return cls(*samples, **_in_order(options, names)).changed(names=names)

        return cast(Self, DaskKernelMatrix.of(X, Y, local))

    @entry_point
    def __init__(
        self,
        X: MatrixLike,
        Y: MatrixLike | None = None,
        *,
        kernel: KernelName | Callable[..., Array] = "rbf",
        **parameters: Any,
    ) -> None:
        sides, names = (
            [frame_of(points) for points in (X, X if Y is None else Y)],
            frame_of(X).columns,
        )
        X = as_points(as_array(X, "X"), "X")
        if Y is not None:
            Y = partners(Y, X, names, "Y")
            X, Y = promoted(X, Y)
        make: Any = user_kernel if callable(kernel) else named_kernel
        function = make(kernel, X, _in_order(parameters, names))
        frame = Frame(
            sides[0].rows, sides[1].rows, plain=sides[0] != WHOLE, rounding=function.rounding
        )
        vars(self).update(
            X=X, Y=Y, kernel=function, names=names, transposed=False, norms={}, frame=frame
        )

    def __repr__(self) -> str:
        return f"KernelMatrix(shape={self.shape}, kernel={self.kernel.name!r}, dtype={self.dtype})"

    @entry_point
    def __matmul__(self, x: ArrayLike) -> Array:
        x = as_multiplicand(x, self.backend, self.shape, self.dtype, -1, self.frame)
        product = self.backend.run(_times, self.for_one_call(), x[None, :] if x.ndim == 1 else x.mT)
        return product[..., 0, :] if x.ndim == 1 else product.mT

    premultiply = entry_point(Matrix.premultiply)

    #: With `shape` and `dtype`, this name lets SciPy's iterative solvers take the matrix.
    matvec = __matmul__

    @property
    def parameters(self) -> dict[str, Any]:
        """The kernel's parameters, with the defaults filled in."""
        return self.kernel.parameters

    @property
    def backend(self) -> Backend:
        return backend_of(self.X)

    @property
    def shape(self) -> tuple[int, ...]:
        down, across = self._sides
        return (*down.shape[:-1], across.shape[-2])

    @property
    def dtype(self) -> Any:
        return self.kernel.dtype(self.X)

    @entry_point
    def rows(self, indices: Array) -> Array:
        size = self.workers().block_length((*indices.shape[:-1], 1, indices.shape[-1]), least=256)
        return self.workers().map_blocks(
            lambda start, length: self.rows_part(indices, start, length), self.shape[-1], size
        )

    @entry_point
    def row_block(self, start: Any, length: int) -> Array:
        down, across = self._sides
        return self._between(self.backend.slice(down, start, length, -2), across)

    @entry_point
    def rows_part(self, indices: Array, start: Any, length: int) -> Array:
        backend, (down, across) = self.backend, self._sides
        return self._between(
            backend.take_rows(down, indices), backend.slice(across, start, length, -2)
        )

    @entry_point
    def submatrix(self, indices: Array) -> Array:
        return self._between(*(self.backend.take_rows(side, indices) for side in self._sides))

    @entry_point
    def diagonal(self) -> Array:
        backend = self.backend
        if self.Y is None:
            return self.kernel.diagonal(self.X)
        return backend.map_blocks(
            lambda start, length: backend.diagonal(
                self._between(*(backend.slice(side, start, length, -2) for side in self._sides))
            ),
            min(self.shape[-2:]),
            32,
        )

    @entry_point
    def to_dense(self) -> Array:
        """The whole matrix as one array."""
        require_memory(self, self.shape[-2] * self.shape[-1], "The whole kernel matrix")
        K, width = self.for_one_call(), self.workers().block_length(self.shape, least=64)
        if K.workers() is K.backend:
            return Matrix.to_dense(K)
        return K.workers().map_blocks(lambda *part: K.row_block(*part).mT, K.shape[-2], width).mT

    def for_one_call(self) -> Self:
        return self.changed(kernel=self.kernel.current(self.X), norms={})

    def workers(self) -> Backend:
        return self.backend.threaded() if self.kernel.thread_safe else self.backend

    def probe(self, random: Random) -> tuple[Array, Array]:
        # Reading every entry is what this class exists to avoid. Bad points still give NaN.
        zero = sum(0 * self.backend.xp.max(vector_norms(side, -1), axis=-1) for side in self._sides)
        return zero, zero

    def landmarks(self, indices: Array) -> "KernelMatrix":
        return self.on(self.backend.take_rows(self._sides[0], indices), None)

    def features(self, points: Any, mixer: Array) -> Array:
        """`(mixer @ kernel(X, points))^H`, for a user's `points`; lazy if they are."""
        points = matched(points, -1, self.names.labels, "X_new")
        if is_dask_array(points := unwrapped(points)):
            from gpucur.kernels.dask import features

            return features(points, self.X, self.kernel, mixer)
        backend = self.backend
        cross = self.on(self.X, partners(points, self.X, Axis(), "X_new", self.X.dtype))
        return adjoint(backend.run(_mixed, cross.for_one_call(), mixer, lower=is_lower(mixer)))

    def on(self, X: Array, Y: Array | None) -> "KernelMatrix":
        """The same kernel on other points, which are not checked."""
        return self.changed(
            X=X, Y=Y, transposed=False, norms={}, frame=Frame(rounding=self.frame.rounding)
        )

    @property
    def _sides(self) -> tuple[Array, Array]:
        """The points of the rows, and those of the columns."""
        Y = self.X if self.Y is None else self.Y
        return (Y, self.X) if self.transposed else (self.X, Y)

    def _between(self, down: Array, across: Array) -> Array:
        return self.kernel(across, down).mT if self.transposed else self.kernel(down, across)


def _in_order(parameters: dict[str, Any], names: Axis) -> dict[str, Any]:
    """With the length scales in the order of the features' `names`."""
    return {
        key: matched(value, 0, names.labels, key) if key == "length_scale" else value
        for key, value in parameters.items()
    }


def _mixed(K: KernelMatrix, mixer: Array, *, lower: bool) -> Array:
    backend, count = K.backend, mixer.shape[-1]
    indices = backend.xp.broadcast_to(backend.arange(count), (*mixer.shape[:-2], count))
    return mixed_rows(K, indices, backend.cast(mixer, K.dtype), lower)


def _times(K: KernelMatrix, rows: Array) -> Array:
    """`rows @ K.T`."""
    backend, (down, across) = K.workers(), K._sides
    if (product := K.kernel.product(down, across, rows)) is not None:
        return product

    def strip(first: Any, height: int) -> Array:
        points = backend.slice(down, first, height, -2)

        def tile(start: Any, length: int) -> Array:
            block = K._between(points, backend.slice(across, start, length, -2))
            return times(backend.slice(rows, start, length, -1), block.mT)

        width = backend.block_length((*K.shape[:-2], 1, height), least=256)
        return K.backend.sum_blocks(tile, K.shape[-1], width)

    return backend.map_blocks(
        strip, K.shape[-2], backend.block_length(K.shape, max(128, rows.shape[-2]))
    )

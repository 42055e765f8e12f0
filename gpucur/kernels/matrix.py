"""Kernel matrices, evaluated a block at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, cast

from array_api_compat import is_dask_array

from gpucur.backends import Array, Backend, Random, backend_of, entry_point, static
from gpucur.fused import promoted
from gpucur.inputs import as_multiplicand
from gpucur.inputs.labels import frame_of, matched, unwrapped
from gpucur.inputs.operands import beside
from gpucur.inputs.points import as_padded_points, as_points
from gpucur.kernels.algebra import KernelAlgebra, Parts
from gpucur.kernels.base import Kernel, real_points
from gpucur.kernels.named import named_kernel
from gpucur.kernels.new_points import each_point, is_sparse, like_points
from gpucur.kernels.products import mixed_features, rows_times
from gpucur.kernels.user import user_kernel
from gpucur.matrices import require_memory
from gpucur.matrices.frame import WHOLE, Axis, Frame
from gpucur.matrices.protocol import Matrix
from gpucur.typing import ArrayLike, KernelName, MatrixLike


@dataclass(frozen=True, eq=False, init=False, repr=False)
class KernelMatrix(KernelAlgebra, Matrix):
    """The matrix `K[i, j] = kernel(X[i], Y[j])`, which is never formed.

    Pass it to `nystrom`, `cur` or `interpolative`. It holds the points without a copy, and is a
    JAX pytree. `c * K`, `K1 + K2`, `K1 * K2` (entry by entry) and `K.masked(mask)` are as lazy.

    Parameters
    ----------
    X : array, shape (..., m, d)
        A Dask array stays on its workers. A SciPy sparse matrix is never made dense.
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
    #: These two are explained in `algebra.Parts`.
    flags: int = static(default=0)
    holes: bool = static(default=False)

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
        sides = [frame_of(points) for points in (X, X if Y is None else Y)]
        names = frame_of(X).columns
        origins = X, X if Y is None else Y
        make: Any = user_kernel if callable(kernel) else named_kernel
        if is_sparse(X) or is_sparse(Y):
            from gpucur.kernels.sparse import as_sparse_points, sparse_kernel

            make, X, holes = sparse_kernel, as_sparse_points(X, "X"), False
        else:
            X, holes = as_padded_points(X, "X")
        if Y is not None:
            Y = like_points(Y, X, names, "Y")
            X, Y = promoted(X, Y)
        function = make(kernel, X, _in_order(parameters, names))
        frame = Frame(
            sides[0].rows, sides[1].rows, plain=sides[0] != WHOLE, rounding=function.rounding
        )
        vars(self).update(X=X, Y=Y, kernel=function, names=names, flags=0, holes=holes)
        vars(self).update(transposed=False, norms={}, frame=frame, _origins=origins)

    def __repr__(self) -> str:
        return f"KernelMatrix(shape={self.shape}, kernel={self.kernel.name!r}, dtype={self.dtype})"

    @entry_point
    def __matmul__(self, x: ArrayLike) -> Array:
        x = as_multiplicand(x, self.backend, self.shape, self.dtype, -1, self.frame)
        rows, present = x[None, :] if x.ndim == 1 else x.mT, self.T.present()
        if present is not None:
            rows = self.backend.xp.where(present[..., None, :], rows, 0.0)
        product = self.backend.run(rows_times, self.for_one_call(), rows)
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
        self._require_no_holes()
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
            return K.backend.run(Matrix.to_dense, K)
        return K.workers().map_blocks(lambda *part: K.row_block(*part).mT, K.shape[-2], width).mT

    def for_one_call(self) -> Self:
        self._require_no_holes()
        return self.changed(kernel=self.kernel.current(self.X), norms={})

    def present(self) -> Array | None:
        return self.kernel.present(self._sides[0])

    def known_definite(self) -> bool:
        return self.Y is None and self.kernel.definite

    def workers(self) -> Backend:
        return self.backend.threaded() if self.kernel.thread_safe else self.backend

    def probe(self, random: Random) -> tuple[Array, Array]:
        # Reading every entry is what this class exists to avoid. Bad points still give NaN.
        if is_sparse(self.X):
            return (self.backend.zeros((), self.dtype),) * 2
        xp, sides = self.backend.xp, (real_points(self.kernel, side) for side in self._sides)
        zero = sum(xp.sum(0 * xp.abs(side), axis=(-2, -1)) for side in sides)
        return zero, zero

    def landmarks(self, indices: Array) -> "KernelMatrix":
        return self.on(self.backend.take_rows(self._sides[0], indices), None)

    def features(self, points: Any, mixer: Array) -> Array:
        """`(mixer @ kernel(X, points))^H`, for a user's `points`."""
        tail = mixer.shape[-2:-1]
        return each_point(self, points, mixed_features, mixer, tail=tail, dtype=self.dtype)

    def against(self, points: Array) -> "KernelMatrix":
        """The kernel between `X` and `points` of the same form."""
        return self.on(self.X, points).for_one_call()

    def on(self, X: Array, Y: Array | None) -> "KernelMatrix":
        """The same kernel on other points, which are not checked."""
        frame, unknown = Frame(rounding=self.frame.rounding), (None, None)
        return self.changed(X=X, Y=Y, transposed=False, norms={}, frame=frame, _origins=unknown)

    @property
    def _sides(self) -> tuple[Array, Array]:
        """The points of the rows, and those of the columns."""
        Y = self.X if self.Y is None else self.Y
        return (Y, self.X) if self.transposed else (self.X, Y)

    @property
    def _parts(self) -> Parts:
        origins = vars(self).get("_origins", (None, None))
        return Parts(self.X, self.Y, self.kernel, self.flags, self.names, self.holes, origins)

    def _of_parts(self, parts: Parts) -> Self:
        if self.holes and not parts.holes:
            as_points(real_points(parts.kernel, parts.X), "The part of X that is not masked")
        fields, frame = parts._asdict(), replace(self.frame, rounding=parts.kernel.rounding)
        return self.changed(_origins=fields.pop("origins"), **fields, frame=frame, norms={})

    def _sample(self, points: Array) -> Array:
        return points

    def _as_mask(self, mask: Any) -> Array:
        return beside(mask, self.backend, "mask")

    def _equal(self, P: Array, Q: Array, one_origin: bool) -> bool:
        if is_sparse(P):
            return not (P != Q).nnz
        if self.backend.is_traced(P) or self.backend.is_traced(Q):
            return one_origin
        same = self.backend.xp.all((P == Q) | ((P != P) & (Q != Q)))
        return one_origin if self.backend.is_traced(same) else bool(same)

    def _require_no_holes(self) -> None:
        if self.holes:
            raise ValueError(
                "X contains NaN or infinity. Remove or fill those entries, or if they are padding, "
                "say so with K.masked(mask)."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_origins"}

    def _between(self, down: Array, across: Array) -> Array:
        self._require_no_holes()
        return self.kernel(across, down).mT if self.transposed else self.kernel(down, across)


def _in_order(parameters: dict[str, Any], names: Axis) -> dict[str, Any]:
    """With the length scales in the order of the features' `names`."""
    return {
        key: matched(value, 0, names.labels, key) if key == "length_scale" else value
        for key, value in parameters.items()
    }

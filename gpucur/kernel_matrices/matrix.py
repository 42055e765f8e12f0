"""Kernel matrices, evaluated a block at a time."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

from array_api_compat import is_dask_array

from gpucur.backends import (
    Array,
    Backend,
    Random,
    Workers,
    backend_of,
    entry_point,
    is_array,
    static,
)
from gpucur.fused import times
from gpucur.fused.inner import mean_point, squared_lengths
from gpucur.inputs import as_multiplicand, as_parameter
from gpucur.inputs.labels import frame_of, unwrap
from gpucur.inputs.points import as_point_pair, as_points
from gpucur.kernel_matrices.algebra import Parts, combine, free_kernel, with_mask
from gpucur.kernel_matrices.checks import as_mask, require_alike
from gpucur.kernel_matrices.layout import Layout
from gpucur.kernel_matrices.points import Points, dask_forms, point_set
from gpucur.kernel_matrices.released import ReleasedMembers
from gpucur.kernels.base import Combination, Kernel, Product, Sum
from gpucur.kernels.function import functions_in, refresh_functions
from gpucur.kernels.named import as_kernel
from gpucur.matrices import Matrix, optional, overrides, present, require_memory, workers
from gpucur.matrices.frame import WHOLE, Frame
from gpucur.typing import ArrayLike, KernelName, MatrixLike


@dataclass(frozen=True, eq=False, init=False, repr=False)
class KernelMatrix(ReleasedMembers, Matrix):
    """The matrix `K[i, j] = kernel(X[i], Y[j])`, which is never formed.

    Pass it to `nystrom`, `cur` or `interpolative`. It holds the points without a copy, and is a
    JAX pytree. `c * K`, `K1 + K2`, `K1 * K2` (entry by entry) and `K.masked(mask)` are as lazy.

    Parameters
    ----------
    X : array, shape (..., m, d)
        A Dask array stays on its workers. A SciPy sparse matrix is never made dense.
    Y : array, shape (..., n, d), optional
        By default `X`.
    kernel : gpucur.kernels.Kernel, str or callable
        A name is a short way to say a kernel. With `r = |(x - y) / length_scale|`:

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

    # Makes NumPy and CuPy leave `c * K` to __rmul__.
    __array_ufunc__ = None

    #: X, and Y if it was given.
    sides: tuple[Points, ...]
    #: The kernel, bound to those points; and a point amid them.
    bound: Kernel
    centre: Array
    layout: Layout = static()
    #: If some points are not finite, the error for any use before they are masked.
    holes: str = static(default="")

    def __new__(cls, X: Any = None, Y: Any = None, **options: Any) -> Self:
        lazy = is_dask_array(unwrap(X)) or is_dask_array(unwrap(Y))
        return cast(Self, Matrix.__new__(dask_forms().DaskKernelMatrix if lazy else cls))

    def __init__(
        self,
        X: MatrixLike,
        Y: MatrixLike | None = None,
        *,
        kernel: Kernel | KernelName | Callable[..., Array] = "rbf",
        **parameters: Any,
    ) -> None:
        vars(self).update(vars(_build(self._as_points, X, Y, kernel, parameters)))

    _as_points = staticmethod(as_point_pair)

    def __repr__(self) -> str:
        return f"KernelMatrix(shape={self.shape}, kernel={self.bound.name!r}, dtype={self.dtype})"

    @property
    def kernel(self) -> Kernel:
        """The kernel, with its defaults filled in. It holds no points, and no mask."""
        return free_kernel(self.bound, self.layout)

    @property
    def parameters(self) -> dict[str, Any]:
        """The kernel's parameters, with the defaults filled in. `kernel.parameters` is flat."""
        return _nested_parameters(self.bound)

    @property
    def X(self) -> Any:
        """The points of the rows."""
        return self._features(self.sides[0])

    @property
    def Y(self) -> Any:
        """The points of the columns; None if they are the same."""
        return None if self.is_symmetric else self._features(self.sides[1])

    @entry_point
    def __matmul__(self, x: ArrayLike) -> Array:
        x = as_multiplicand(x, self.backend, self.shape, self.dtype, -1, self.frame)
        rows = x[None, :] if x.ndim == 1 else x.mT
        real = present(self.T)
        if real is not None:
            rows = self.backend.xp.where(real[..., None, :], rows, 0.0)
        product = self.backend.run(optional.times_rows, self.for_one_call(), rows)
        return product[..., 0, :] if x.ndim == 1 else product.mT

    premultiply = entry_point(Matrix.premultiply)

    #: With `shape` and `dtype`, this name lets SciPy's iterative solvers take the matrix.
    matvec = __matmul__

    @entry_point
    def __add__(self, other: Any) -> "KernelMatrix":
        if isinstance(other, KernelMatrix):
            return self._combine(Sum, other)
        # The built-in sum starts from zero.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    @entry_point
    def __mul__(self, other: Any) -> "KernelMatrix":
        if isinstance(other, KernelMatrix):
            return self._combine(Product, other)
        if not (isinstance(other, numbers.Number) or is_array(other)):
            return NotImplemented
        factor = as_parameter(other, self.centre, "The factor", False, 0, self.shape[:-2])
        return self._rebuild(self._parts._replace(kernel=self.bound.scaled(factor)), self.holes)

    __radd__, __rmul__ = __add__, __mul__

    @entry_point
    def masked(self, mask: ArrayLike, column_mask: ArrayLike | None = None) -> "KernelMatrix":
        """This matrix with zero rows and columns where the boolean `mask`, (..., n), is false.

        Such points are padding. Whatever they hold, NaN too, they affect no result, nor the
        default bandwidth. The mask broadcasts over batch axes. If the columns have points of their
        own, they may have their own `column_mask`.
        """
        axes = (self.frame.rows, self.frame.columns)
        given = (mask, column_mask)
        masks = [
            as_mask(self, mask if own is None else own, axis.labels, size)
            for own, axis, size in zip(given, axes, self.shape[-2:], strict=True)
        ][:: -1 if self.transposed else 1]
        parts = self._parts
        if column_mask is not None:
            parts = parts._replace(sides=(self.sides[0], self.sides[-1]))
        parts = with_mask(parts, masks)
        if self.holes:
            for side in parts.sides:
                as_points(side.array, "The part of X that is not masked")
        bound, centre = _settle(parts.kernel, parts.sides[0].sample())
        return self._rebuild(parts._replace(kernel=bound), "", centre)

    # The matrix protocol

    @property
    def backend(self) -> Backend:
        return self.sides[0].backend

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.down.array.shape[:-1], self.across.array.shape[-2])

    @property
    def dtype(self) -> Any:
        dtypes = [function.dtype for function in functions_in(self.bound)]
        return (
            self.backend.xp.result_type(self.centre.dtype, *dtypes) if dtypes else self.centre.dtype
        )

    @entry_point
    def rows(self, indices: Array) -> Array:
        team = workers(self)
        size = team.block_length((*indices.shape[:-1], 1, indices.shape[-1]), least=256)
        return team.map_blocks(lambda *part: self.rows_part(indices, *part), self.shape[-1], size)

    @entry_point
    def row_block(self, start: Any, length: int) -> Array:
        return self.between(
            self.backend.slice(self.down.array, start, length, -2), self.across.array
        )

    @entry_point
    def rows_part(self, indices: Array, start: Any, length: int) -> Array:
        columns = self.backend.slice(self.across.array, start, length, -2)
        return self.between(self.down.take(indices), columns)

    @entry_point
    def submatrix(self, indices: Array) -> Array:
        points = self.down.take(indices)
        return self.between(points, points if self.is_symmetric else self.across.take(indices))

    @entry_point
    def diagonal(self) -> Array:
        backend = self.backend

        def block(start: Any, length: int) -> Array:
            sides = (backend.slice(x.array, start, length, -2) for x in (self.down, self.across))
            return backend.diagonal(self.between(*sides))

        self._require_no_holes()
        if self.is_symmetric:
            return self.down.collect(partial(_diagonal, self.bound))
        return backend.serial.map_blocks(block, min(self.shape[-2:]), 32)

    @entry_point
    def to_dense(self) -> Array:
        """The whole matrix as one array."""
        require_memory(self, self.shape[-2] * self.shape[-1], "The whole kernel matrix")
        K = self.for_one_call()
        team = workers(self)
        if not team.concurrent:
            return K.backend.run(Matrix.to_dense, K)
        height = team.block_length(K.shape, least=64)
        return team.map_blocks(lambda *part: K.row_block(*part).mT, K.shape[-2], height).mT

    @overrides(optional.for_one_call)
    def for_one_call(self) -> Self:
        self._require_no_holes()
        return self.changed(bound=refresh_functions(self.bound, self.sides[0].array), norms={})

    @overrides(present)
    def present(self) -> Array | None:
        if not self.layout.masks or self.bound.present(self.centre) is None:
            return None
        return self.down.collect(partial(_present, self.bound))

    @overrides(optional.known_definite)
    def known_definite(self) -> bool:
        return self.is_symmetric and self.bound.is_definite

    @overrides(workers)
    def workers(self) -> Workers:
        team = self.backend.parallel
        return self.backend.serial if team.concurrent and functions_in(self.bound) else team

    @overrides(optional.probe)
    def probe(self, random: Random) -> tuple[Array, Array]:
        # Reading every entry is what this class exists to avoid. Bad points still give NaN.
        xp = self.backend.xp
        zero = sum(xp.sum(squared_lengths(0 * side.array), axis=-1) for side in self.sides)
        return zero, zero

    @overrides(optional.times_rows)
    def _times_rows(self, rows: Array) -> Array:
        backend = self.backend
        team = workers(self)
        down = self.down.array
        across = self.across.array
        if (product := self.bound.product(down, across, self.centre, rows)) is not None:
            return product
        height = team.block_length(self.shape, max(128, rows.shape[-2]))
        width = team.block_length((*self.shape[:-2], 1, min(height, self.shape[-2])), least=256)
        one_tile = self.shape[-2] <= height and self.shape[-1] <= width

        def strip(first: Any, count: int) -> Array:
            def tile(start: Any, length: int) -> Array:
                points = backend.slice(down, first, count, -2)
                block = self.between(points, backend.slice(across, start, length, -2))
                return times(backend.slice(rows, start, length, -1), block.mT)

            keep = one_tile or not backend.is_differentiated((self, rows))
            tiles = tile if keep else backend.recomputed(tile)
            return backend.serial.sum_blocks(tiles, self.shape[-1], width)

        return team.map_blocks(strip, self.shape[-2], height)

    # What the rest of the package uses

    @property
    def is_symmetric(self) -> bool:
        return len(self.sides) == 1

    @property
    def down(self) -> Points:
        """The points of the rows, with their masks."""
        return self.sides[-1 if self.transposed else 0]

    @property
    def across(self) -> Points:
        return self.sides[0 if self.transposed else -1]

    def between(self, down: Array, across: Array) -> Array:
        """The block for some points in the form of the rows', and some in that of the columns'."""
        self._require_no_holes()
        if self.transposed:
            return self.bound.block(across, down, self.centre).mT
        return self.bound.block(down, across, self.centre)

    def on(self, X: Points | Array, Y: Points | Array | None = None) -> "KernelMatrix":
        """The same kernel on one or two other sets of points in this form. They are not checked."""
        sides = (X,) if Y is None else (X, Y)
        points = tuple(side if isinstance(side, Points) else point_set(side) for side in sides)
        return assemble(Parts(points, self.bound, self.layout), self.centre, WHOLE)

    def astype(self, dtype: Any) -> "KernelMatrix":
        """The same matrix, computed in another precision."""
        backend = self.backend
        sides = tuple(side.astype(dtype) for side in self.sides)
        bound = self.bound.map_values(lambda X: backend.cast(X, dtype))
        parts = Parts(sides, bound, self.layout)
        return self._rebuild(parts, self.holes, backend.cast(self.centre, dtype))

    def _features(self, side: Points) -> Any:
        return side.array[..., : self.layout.features] if self.layout.masks else side.array

    @property
    def _parts(self) -> Parts:
        return Parts(self.sides, self.bound, self.layout, vars(self).get("_origins", ()))

    def _rebuild(self, parts: Parts, holes: str, centre: Array = None) -> "KernelMatrix":
        frame = self.frame.T if self.transposed else self.frame
        matrix = assemble(parts, self.centre if centre is None else centre, frame, holes)
        return matrix.T if self.transposed else matrix

    def _combine(self, kind: type[Combination], other: "KernelMatrix") -> "KernelMatrix":
        require_alike(self, other)
        parts = combine(kind, self._parts, other._parts)
        xp = self.backend.xp
        d = self.layout.features
        e = other.layout.features
        more = other.centre[..., e if parts.layout.features == d else 0 :]
        centre = xp.concat([self.centre[..., :d], more, self.centre[..., d:]], axis=-1)
        return self._rebuild(parts, self.holes or other.holes, centre)

    def _require_no_holes(self) -> None:
        if self.holes:
            raise ValueError(self.holes)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_origins"}

    def _finish(self) -> None:
        """For a subclass to derive what it needs from the fields."""


@entry_point
def _build(as_pair: Any, X: Any, Y: Any, kernel: Any, parameters: dict[str, Any]) -> KernelMatrix:
    function = as_kernel(kernel, parameters)
    origins = (X, X if Y is None else Y)
    down, across = map(frame_of, origins)
    *arrays, holes = as_pair(X, Y, down.columns)
    sides = tuple(point_set(array) for array in arrays if array is not None)
    sample = sides[0].sample()
    layout = Layout(sample.shape[-1], down.columns)
    bound, centre = _settle(function.bind(sample, layout.names.labels), sample)
    frame = Frame(down.rows, across.rows, plain=down != WHOLE)
    return assemble(Parts(sides, bound, layout, origins), centre, frame, holes)


def assemble(parts: Parts, centre: Array, frame: Frame, holes: str = "") -> KernelMatrix:
    """The matrix of the class that suits these points."""
    lazy = any(side.distributed for side in parts.sides)
    matrix: KernelMatrix = Matrix.__new__(dask_forms().DaskKernelMatrix if lazy else KernelMatrix)
    rounding = max((function.rounding for function in functions_in(parts.kernel)), default=0.0)
    vars(matrix).update(sides=parts.sides, bound=parts.kernel, centre=centre, layout=parts.layout)
    vars(matrix).update(frame=replace(frame, rounding=rounding), transposed=False, norms={})
    vars(matrix).update(holes=holes, _origins=parts.origins)
    matrix._finish()
    return matrix


def _settle(kernel: Kernel, X: Array) -> tuple[Kernel, Array]:
    """The kernel with its defaults filled in, and the centre."""
    # A function must not pass through compiled code, which would freeze what it closes over.
    if functions_in(kernel):
        return _defaults_and_centre(kernel, X)
    return backend_of(X).run(_defaults_and_centre, kernel, X)


def _defaults_and_centre(kernel: Kernel, X: Array) -> tuple[Kernel, Array]:
    return kernel.with_defaults(X, None), mean_point(backend_of(X).constant(X))


def _diagonal(kernel: Kernel, P: Array) -> Array:
    return kernel.block_diagonal(P)


def _present(kernel: Kernel, P: Array) -> Array:
    return kernel.present(P)


def _nested_parameters(kernel: Kernel) -> dict[str, Any]:
    own = {name: value for name, value in kernel.parameters.items() if name != "amplitude"}
    if isinstance(kernel, Combination):
        own = {"terms": [_nested_parameters(term) for term in kernel.terms]}
    return own if kernel.amplitude is None else {"weight": kernel.amplitude, "terms": [own]}

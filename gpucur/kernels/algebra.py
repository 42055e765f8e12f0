"""Sums, products, multiples and masks of kernel matrices. Each is again a lazy kernel matrix.

A mask is kept as one more column of the points, so that it follows them into every block, chunk
and landmark. The points of a matrix are its features, and then its `flags` such columns.
"""

import numbers
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

from array_api_compat import array_namespace

from gpucur.backends import Array, entry_point, is_array
from gpucur.inputs import as_parameter
from gpucur.inputs.labels import joined, matched
from gpucur.kernels.base import Kernel
from gpucur.kernels.composite import Composite, Masked, OnColumns, Product, Scaled, Sum
from gpucur.matrices.frame import Axis, Frame
from gpucur.typing import ArrayLike


class Parts(NamedTuple):
    X: Array
    Y: Array | None
    kernel: Kernel
    flags: int
    #: The labels of the features.
    names: Axis
    #: Whether some points are not finite, and have to be masked before any use.
    holes: bool
    #: What the user passed for X and Y, if known. Traced points cannot be compared by value.
    origins: tuple[Any, Any]


class KernelAlgebra(ABC):
    """The operators, for points in memory and on Dask alike."""

    # Makes NumPy and CuPy leave `c * K` to __rmul__.
    __array_ufunc__ = None

    shape: Any
    frame: Frame
    transposed: bool

    @property
    @abstractmethod
    def _parts(self) -> Parts: ...

    @abstractmethod
    def _of_parts(self, parts: Parts) -> Self: ...

    @abstractmethod
    def _sample(self, points: Array) -> Array:
        """Enough of them, in memory, to set a kernel's defaults."""

    @abstractmethod
    def _as_mask(self, mask: Any) -> Array:
        """In the library of the points."""

    @abstractmethod
    def _equal(self, P: Array, Q: Array, one_origin: bool) -> bool:
        """Whether two arrays of points of one shape are known to be the same."""

    @entry_point
    def __add__(self, other: Any) -> Self:
        if isinstance(other, KernelAlgebra):
            return self._combined(other, Sum)
        # The built-in sum starts from zero.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    @entry_point
    def __mul__(self, other: Any) -> Self:
        if isinstance(other, KernelAlgebra):
            return self._combined(other, Product)
        if not (isinstance(other, numbers.Number) or is_array(other)):
            return NotImplemented
        parts = self._parts
        weight = as_parameter(other, self._sample(parts.X[..., :1, :]), "The factor", False)
        return self._of_parts(parts._replace(kernel=_made(Scaled, parts.kernel, weight=weight)))

    __radd__, __rmul__ = __add__, __mul__

    @entry_point
    def masked(self, mask: ArrayLike) -> Self:
        """This matrix with zero rows and columns where the boolean `mask`, (..., n), is false.

        Such points are padding. Whatever they hold, NaN too, they affect no result, nor the
        default bandwidth.
        """
        parts, shape = self._parts, self.shape
        mask = self._as_mask(matched(mask, -1, self.frame.rows.labels, "mask"))
        if "bool" not in str(mask.dtype):
            raise TypeError(f"mask has dtype {mask.dtype}. Pass booleans, false for padding.")
        if shape[-2] != shape[-1] or tuple(mask.shape) not in (shape[:-1], shape[-1:]):
            raise ValueError(
                f"A mask of shape {tuple(mask.shape)} does not fit a matrix of shape {shape}. "
                "Pass a square matrix, and one boolean for each of its points."
            )
        X, Y = (None if side is None else self._flagged(side, mask) for side in parts[:2])
        kernel = Masked.around(parts.kernel, self._sample(X))
        return self._of_parts(
            parts._replace(X=X, Y=Y, kernel=kernel, flags=parts.flags + 1, holes=False)
        )

    def _flagged(self, points: Array, mask: Array) -> Array:
        """`points`, with the mask as one more column."""
        xp = _namespace(points)
        column = xp.astype(xp.broadcast_to(mask, self.shape[:-1]), points.dtype)[..., None]
        return xp.concat([points, column], axis=-1)

    def _combined(self, other: Any, kind: type[Composite]) -> Self:
        self._require_alike(other)
        first, second = self._parts, other._parts
        rectangular = first.Y is not None or second.Y is not None
        sides = [(first.X, second.X), (_across(first), _across(second))][: 1 + rectangular]
        d, e = (parts.X.shape[-1] - parts.flags for parts in (first, second))
        shared = d == e and all(
            self._equal(P[..., :d], Q[..., :d], own is not None and own is theirs)
            for (P, Q), own, theirs in zip(sides, first.origins, second.origins, strict=False)
        )
        holes, flags = first.holes or second.holes, first.flags + second.flags
        if shared and not flags:
            kernel = _made(kind, first.kernel, second.kernel)
            return self._of_parts(
                first._replace(Y=sides[-1][0] if rectangular else None, kernel=kernel, holes=holes)
            )
        # Features side by side, unless they are the same; then the flags of both.
        xp, start = _namespace(first.X), 0 if shared else d
        X, *rest = (
            xp.concat([P[..., :start], Q[..., :e], P[..., d:], Q[..., e:]], axis=-1)
            for P, Q in sides
        )
        middle = start + e + first.flags
        views = (
            (first.kernel, (*range(d), *range(start + e, middle))),
            (second.kernel, (*range(start, start + e), *range(middle, X.shape[-1]))),
        )
        terms = (
            OnColumns({}, (("columns", columns),), terms=(term,), rounding=term.rounding)
            for term, columns in views
        )
        names = first.names if shared else joined(first.names, second.names)
        origins = first.origins if shared else (None, None)
        Y = rest[0] if rest else None
        return self._of_parts(Parts(X, Y, _made(kind, *terms), flags, names, holes, origins))

    def _require_alike(self, other: Any) -> None:
        if self.shape != other.shape:
            raise ValueError(
                f"Cannot combine kernel matrices of shapes {self.shape} and {other.shape}. "
                "Pass two of one shape."
            )
        if self.transposed != other.transposed:
            raise ValueError(
                "Cannot combine a transposed kernel matrix with one that is not. "
                "Write KernelMatrix(Y, X) for KernelMatrix(X, Y).T."
            )
        P, Q = self._parts.X, other._parts.X
        if _library(P) != _library(Q) or P.dtype != Q.dtype:
            raise TypeError(
                f"Cannot combine kernels of {type(P).__name__} points of {P.dtype} and "
                f"{type(Q).__name__} points of {Q.dtype}. Convert them to one library and dtype."
            )
        for own, theirs in (
            (self.frame.rows, other.frame.rows),
            (self.frame.columns, other.frame.columns),
        ):
            if own.labels is not None and theirs.labels is not None and own != theirs:
                raise ValueError(
                    "The two kernel matrices have different labels for their points. "
                    "Put the points in one order first."
                )


def _namespace(X: Array) -> Any:
    if not is_array(X):
        raise TypeError(
            "Sparse points cannot be masked, or set beside other points. Pass X.toarray(), or "
            "build every term on the same points."
        )
    return array_namespace(X)


def _library(X: Array) -> Any:
    return array_namespace(X) if is_array(X) else None


def _across(parts: Parts) -> Array:
    return parts.X if parts.Y is None else parts.Y


def _made(kind: type[Composite], *terms: Kernel, **values: Array) -> Kernel:
    return kind(values, terms=terms, rounding=max(term.rounding for term in terms))

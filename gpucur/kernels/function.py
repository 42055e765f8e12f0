"""A user's own function as a kernel."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

from gpucur.backends import Array, backend_of, is_array, is_sparse, static
from gpucur.inputs import as_operand
from gpucur.inputs.conversion import with_rounding
from gpucur.kernels.base import Kernel
from gpucur.kernels.parameters import Parameter
from gpucur.kernels.single import Single, diagonal_by_blocks
from gpucur.matrices.frame import WHOLE


@dataclass(frozen=True)
class Source:
    """The function as the user gave it. All compare equal: what it computes is captured apart."""

    function: Callable[..., Array] = field(compare=False)
    #: The parameters that are no arrays.
    options: dict[str, Any] = field(compare=False)
    name: str = "function"

    def __call__(self, X: Array, Y: Array, values: dict[str, Array]) -> Array:
        block = self.function(X, Y, **values, **self.options)
        block = as_operand(block, backend_of(X), "The kernel's result")
        expected = (*X.shape[:-1], Y.shape[-2])
        if tuple(block.shape) != expected:
            raise ValueError(
                f"The kernel returned shape {tuple(block.shape)} for blocks of points of shapes "
                f"{tuple(X.shape)} and {tuple(Y.shape)}. It must return shape {expected}."
            )
        return block


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Function(Single):
    """A callable on two blocks of points."""

    source: Source = static()
    #: The parameters that are arrays, and so can be traced and differentiated.
    arrays: dict[str, Array]
    #: Once bound: `source`, in the form that the back end can compile and differentiate.
    captured: Any = None
    dtype: Any = static(default=None)
    #: The eps of the values, if they are computed in less than single precision.
    rounding: float = static(default=0.0)
    #: The fewest points in a block of the diagonal. More suit a function that is dear to call.
    least_block: int = static(default=2)

    @staticmethod
    def of(function: Callable[..., Array], parameters: dict[str, Any]) -> "Function":
        arrays = {key: value for key, value in parameters.items() if is_array(value)}
        options = {key: value for key, value in parameters.items() if key not in arrays}
        name = getattr(function, "__name__", type(function).__name__)
        return Function(source=Source(function, options, name), arrays=arrays)

    def __post_init__(self) -> None:
        """Its parameters may be anything."""

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.source.name

    @property
    def _values(self) -> dict[str, Any]:
        return self.arrays

    @property
    def _own_declared(self) -> dict[str, Parameter]:
        """Its parameters are its own affair."""
        return {}

    @property
    def _options(self) -> dict[str, Any]:
        return self.source.options

    def _replace_own(self, changes: dict[str, Any]) -> Self:
        other = Function.of(self.source.function, self._own_parameters | changes)
        return self._with(source=other.source, arrays=other.arrays, captured=None)

    def _text(self) -> str:
        return self.name

    def _bind_own(self, X: Array, labels: Any) -> Self:
        if is_sparse(X):
            raise ValueError(
                "Sparse points need a named kernel. Pass one of those, or X.toarray()."
            )
        kernel = self._with(_places=self._find_columns(X.shape[-1], labels))
        backend = backend_of(X)
        (point,) = kernel._select(X[..., :1, :])
        found = self.source(point, point, self.arrays).dtype
        dtype = X.dtype
        if backend.is_complex(found):
            dtype = backend.xp.result_type(dtype, backend.xp.complex64)
        return kernel._with(dtype=dtype, rounding=with_rounding(WHOLE, found).rounding)._capture(X)

    def _capture(self, X: Array) -> Self:
        (point,) = self._select(X[..., :1, :])
        captured = backend_of(X).capture(self.source, point, self.arrays)
        return self._with(captured=captured, _original=True)

    def _formula(self, P: Array, Q: Array, centre: Array) -> Array:
        return backend_of(P).cast(self.captured(P, Q, self.arrays), self.dtype)

    def _formula_diagonal(self, P: Array) -> Array:
        if (paired := getattr(self.captured, "diagonal", None)) is not None:
            return backend_of(P).cast(paired(P, self.arrays), self.dtype)
        return diagonal_by_blocks(self._formula, P, self.least_block)

    def _formula_gradient(self, G: Array, P: Array, Q: Array, centre: Array) -> dict[str, Array]:
        raise ValueError(
            f"The derivatives of the function {self.name!r} are not known. Pass a kernel from "
            "gpucur.kernels, or differentiate with JAX or PyTorch."
        )

    def __getstate__(self) -> dict[str, Any]:
        # A traced program cannot be pickled.
        return vars(self) | {"captured": self.source, "_original": True}

    def __copy__(self) -> Self:
        other = self._with()
        vars(other).pop("_original", None)
        return other


def functions_in(kernel: Kernel) -> list[Function]:
    return [node for node in kernel.nodes() if isinstance(node, Function)]


def in_large_blocks(kernel: Kernel) -> Kernel:
    """For a function that is dear to call."""
    return kernel._with(least_block=256)


def refresh_functions(kernel: Kernel, X: Array) -> Kernel:
    """With whatever has changed in its functions since they were captured."""
    if not functions_in(kernel):
        return kernel
    # A copy that JAX made has lost the mark. Its arrays may be traced, and must be kept.
    fresh: Kernel = kernel.map_nodes(
        lambda node: node._capture(X) if "_original" in vars(node) else node
    )
    return fresh

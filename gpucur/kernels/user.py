"""A user's own function as a kernel."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from gpucur.backends import Array, backend_of, is_array, static
from gpucur.inputs import as_operand
from gpucur.inputs.conversion import with_rounding
from gpucur.kernels.base import Kernel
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


@dataclass(frozen=True, eq=False, kw_only=True)
class UserKernel(Kernel):
    """A callable on two blocks of points."""

    #: `source`, in the form that the back end can compile and differentiate.
    function: Any
    source: Source = static()
    result_dtype: Any = static()
    #: The fewest points in a block of the diagonal. More suit a function that is dear to call.
    least_block: int = static(default=2)

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.source.name

    @property
    def parameters(self) -> dict[str, Any]:
        return self.values | self.source.options

    def __call__(self, X: Array, Y: Array) -> Array:
        return backend_of(X).cast(self.function(X, Y, self.values), self.result_dtype)

    def diagonal(self, X: Array) -> Array:
        backend = backend_of(X)

        def block(start: Any, length: int) -> Array:
            points = backend.slice(X, start, length, -2)
            return backend.diagonal(self(points, points))

        # Small blocks waste few entries; the cap on their number bounds the calls.
        size = max(self.least_block, min(X.shape[-2] // 4096, 64))
        return backend.map_blocks(block, X.shape[-2], size)

    def dtype(self, X: Array) -> Any:
        return self.result_dtype

    @property
    def thread_safe(self) -> bool:
        return False

    def current(self, X: Array) -> Kernel:
        # A copy that JAX made has lost the mark. Its arrays may be traced, and must be kept.
        return self._captured(X) if "original" in vars(self) else self

    def __getstate__(self) -> dict[str, Any]:
        # A traced program cannot be pickled.
        return vars(self) | {"function": self.source, "original": True}

    def __copy__(self) -> "UserKernel":
        return replace(self)

    def _captured(self, X: Array) -> "UserKernel":
        kernel = replace(self, function=backend_of(X).captured(self.source, X, self.values))
        vars(kernel)["original"] = True
        return kernel


def user_kernel(function: Callable[..., Array], X: Array, parameters: dict[str, Any]) -> Kernel:
    backend, point = backend_of(X), X[..., :1, :]
    values = {key: value for key, value in parameters.items() if is_array(value)}
    options = {key: value for key, value in parameters.items() if key not in values}
    source = Source(function, options, getattr(function, "__name__", type(function).__name__))
    found, dtype = source(point, point, values).dtype, X.dtype
    if backend.is_complex(found):
        dtype = backend.xp.result_type(dtype, backend.xp.complex64)
    rounding = with_rounding(WHOLE, found).rounding
    kernel = UserKernel(
        values, function=source, source=source, result_dtype=dtype, rounding=rounding
    )
    return kernel._captured(X)

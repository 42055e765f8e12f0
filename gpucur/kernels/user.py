"""A user's own function as a kernel."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from gpucur.backends import Array, backend_of, is_array, static
from gpucur.inputs import as_operand
from gpucur.kernels.base import Kernel


@dataclass(frozen=True, eq=False, kw_only=True)
class UserKernel(Kernel):
    """A callable on two blocks of points."""

    function: Callable[..., Array] = static()
    result_dtype: Any = static()
    #: The fewest points in a block of the diagonal. More suit a function that is dear to call.
    least_block: int = static(default=2)

    @property
    def name(self) -> str:  # type: ignore[override]
        return getattr(self.function, "__name__", type(self.function).__name__)

    def __call__(self, X: Array, Y: Array) -> Array:
        return backend_of(X).cast(self.evaluate(X, Y), self.result_dtype)

    def evaluate(self, X: Array, Y: Array) -> Array:
        block = self.function(X, Y, **self.values, **dict(self.options))
        block = as_operand(block, backend_of(X), "The kernel's result")
        expected = (*X.shape[:-1], Y.shape[-2])
        if tuple(block.shape) != expected:
            raise ValueError(
                f"The kernel returned shape {tuple(block.shape)} for blocks of points of shapes "
                f"{tuple(X.shape)} and {tuple(Y.shape)}. It must return shape {expected}."
            )
        return block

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


def user_kernel(function: Callable[..., Array], X: Array, parameters: dict[str, Any]) -> Kernel:
    backend = backend_of(X)
    values = {key: value for key, value in parameters.items() if is_array(value)}
    options = tuple((key, value) for key, value in parameters.items() if key not in values)
    kernel = UserKernel(values, options, function=function, result_dtype=X.dtype)
    if backend.is_complex(kernel.evaluate(X[..., :1, :], X[..., :1, :]).dtype):
        return replace(kernel, result_dtype=backend.xp.result_type(X.dtype, backend.xp.complex64))
    return kernel

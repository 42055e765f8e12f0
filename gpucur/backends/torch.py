"""PyTorch's back end. Imported only once a tensor has been seen."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from gpucur.backends.control import Array, T
from gpucur.backends.portable import Backend
from gpucur.backends.pytree import PyTree, map_arrays, static
from gpucur.backends.shared_setting import SharedSetting


@contextlib.contextmanager
def _full_precision() -> Iterator[None]:
    """PyTorch has one overall setting, and in newer releases one for each kind of device too."""
    kinds: list[Any] = [torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)]
    before = [(kind, kind.fp32_precision) for kind in kinds if hasattr(kind, "fp32_precision")]
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # The newer settings are in use, and contradict it.
        overall = "highest"
    try:
        torch.set_float32_matmul_precision("highest")
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for kind, precision in before:
            kind.fp32_precision = precision


_FULL_PRECISION = SharedSetting(_full_precision)


def _tracked(arrays: Any) -> bool:
    wanted: list[bool] = []
    map_arrays(arrays, torch.Tensor, lambda X: wanted.append(X.requires_grad))
    return bool(torch.is_grad_enabled()) and any(wanted)


@dataclass(frozen=True, eq=False)
class _Tracked(PyTree):
    """A kernel function that closes over tensors which require gradients."""

    mark: Array
    function: Callable[..., Array] = static()

    def __call__(self, *arguments: Any) -> Array:
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.mark.requires_grad):
            return self.function(*arguments)


class _Solved(torch.autograd.Function):  # type: ignore[misc]
    """The solution `x`, which moves by the solution for what its `residual` moves by."""

    @staticmethod
    def forward(context: Any, residual: Array, x: Array, solve: Any) -> Array:
        context.solve = solve
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable  # type: ignore[untyped-decorator]
    def backward(context: Any, gradient: Array) -> Any:
        return context.solve(gradient), None, None


class TorchBackend(Backend):
    form = "torch"

    @contextlib.contextmanager
    def context(self) -> Iterator[None]:
        with _FULL_PRECISION.held(), torch.autocast(self.device.type, enabled=False):
            yield

    def admitted(self, X: Array, name: str) -> Array:
        if X.layout != torch.strided:
            raise TypeError(
                f"{name} is a sparse tensor. Pass {name}.to_dense(), or a sparse matrix of SciPy "
                "or CuPy."
            )
        return X

    def constant(self, tree: T) -> T:
        return map_arrays(tree, torch.Tensor, torch.Tensor.detach)

    def with_derivative(self, value: T, function: Callable[..., T], *arrays: Any) -> T:
        return function(*arrays) if _tracked(arrays) else value

    def with_tangent(self, value: Array, function: Callable[..., Array], *arrays: Any) -> Array:
        if not _tracked(arrays):
            return value
        moved = function(*arrays)
        return value + (moved - moved.detach())

    def captured(self, function: Callable[..., Array], points: Array, values: Any) -> Any:
        probe = function(
            points[..., :1, :].detach(), points[..., :1, :].detach(), self.constant(values)
        )
        # A tensor among the fields tells `constant` and `_tracked` of those in the closure.
        return (
            _Tracked(probe.detach().requires_grad_(), function) if probe.requires_grad else function
        )

    def solved(
        self, matvec: Callable[[Array], Array], b: Array, solve: Callable[[Array], Array]
    ) -> Array:
        x = solve(b.detach())
        residual = b - matvec(x) if torch.is_grad_enabled() else b.detach()
        return _Solved.apply(residual, x, solve) if residual.requires_grad else x

    def asarray(self, values: Any, dtype: Any = None) -> Array:
        if isinstance(values, torch.Tensor):
            return values.to(self.device, dtype)
        # A tensor can share neither negative strides nor memory that is read-only.
        return super().asarray(
            np.array(values) if isinstance(values, np.ndarray) else values, dtype
        )

    def to_host(self, X: Array) -> Any:
        return X.numpy(force=True)

    def memory(self) -> int | None:
        if self.on_gpu and torch.cuda.is_available():
            return int(torch.cuda.get_device_properties(self.device).total_memory)
        return super().memory()

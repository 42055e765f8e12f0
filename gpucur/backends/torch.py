"""PyTorch's back end. Imported only once a tensor has been seen."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from gpucur.backends import torch_autograd as autograd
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


@dataclass(frozen=True, eq=False)
class _Tracked(PyTree):
    """A kernel function that closes over tensors which are being differentiated."""

    #: Tells `constant` and `is_differentiated` of the tensors in the closure.
    mark: Array
    function: Callable[..., Array] = static()

    def __call__(self, *arguments: Any) -> Array:
        if autograd.is_tracked(self.mark):
            return self.function(*arguments)
        with torch.no_grad():
            return self.function(*arguments).detach()


class TorchBackend(Backend):
    form = "torch"

    def call(self, function: Callable[..., T], /, *arguments: Any, **options: Any) -> T:
        result = super().call(function, *arguments, **options)
        autograd.guard_backward(result, (arguments, options), self.context)
        return result

    @contextlib.contextmanager
    def context(self) -> Iterator[None]:
        with _FULL_PRECISION.held(), torch.autocast(self.device.type, enabled=False):
            yield

    def admit(self, X: Array, name: str) -> Array:
        if X.layout != torch.strided:
            raise TypeError(
                f"{name} is a sparse tensor. Pass {name}.to_dense(), or a sparse matrix of SciPy "
                "or CuPy."
            )
        return X

    def is_differentiated(self, tree: Any) -> bool:
        return any(map(autograd.is_tracked, autograd.tensors(tree)))

    def constant(self, tree: T) -> T:
        return map_arrays(tree, torch.Tensor, torch.Tensor.detach)

    def with_derivative(self, value: T, function: Callable[..., T], *arrays: Any) -> T:
        return function(*arrays) if self.is_differentiated(arrays) else value

    def with_slopes(
        self, function: Callable[..., Array], slopes: Callable[..., Sequence[Array]], *arrays: Array
    ) -> Array:
        if not self.is_differentiated(arrays):
            return function(*arrays)
        return autograd.Entrywise.apply(function, slopes, *arrays)

    def map_vectors(self, function: Callable[[Array], Array], rows: Array) -> Array:
        try:
            return torch.func.vmap(function, chunk_size=32)(rows)
        except RuntimeError:  # It looks at values, or its own batch does not fit.
            return super().map_vectors(function, rows)

    def recomputed(self, function: Callable[..., T]) -> Callable[..., T]:
        return autograd.checkpoint(function, self.context)

    def linear_solve(
        self, matvec: Callable[[Array], Array], b: Array, solve: Callable[[Array], Array]
    ) -> Array:
        def precisely(b: Array) -> Array:
            with self.context():
                return solve(b)

        return autograd.linear_solve(matvec, b, precisely)

    def capture(self, function: Callable[..., Array], points: Array, values: Any) -> Any:
        point = points[..., :1, :].detach()
        probe = function(point, point, self.constant(values))
        if not autograd.is_tracked(probe):
            return function
        return _Tracked(probe, function)

    def asarray(self, values: Any, dtype: Any = None) -> Array:
        if isinstance(values, torch.Tensor):
            return values.to(self.device, dtype)
        # A tensor can share neither negative strides nor memory that is read-only.
        return super().asarray(
            np.array(values) if isinstance(values, np.ndarray) else values, dtype
        )

    def copy(self, X: Array) -> Array:
        return X.clone()

    # Plain indexing is one operation, where the array API's `take` wraps negative indices first.

    def take(self, values: Array, indices: Array) -> Array:
        return values[indices] if values.ndim == 1 else super().take(values, indices)

    def take_rows(self, X: Array, indices: Array) -> Array:
        return X[indices] if X.ndim == 2 else super().take_rows(X, indices)

    def take_columns(self, X: Array, indices: Array) -> Array:
        return X[:, indices].mT if X.ndim == 2 else super().take_columns(X, indices)

    def put(self, values: Array, places: Array, value: float) -> Array:
        return values.scatter(-1, places.expand(*values.shape[:-1], -1), value)

    def largest(self, values: Array, count: int) -> Array:
        if values.shape[-1] < max(1024, 4 * count):
            return super().largest(values, count)
        top = torch.topk(values, count, sorted=False).indices.sort().values
        return self.take(top, super().largest(self.take(values, top), count))

    def cholesky_and_inverse(self, G: Array) -> tuple[Array, Array]:
        L, status = torch.linalg.cholesky_ex(G)
        L = torch.where(status[..., None, None] == 0, L, math.nan)
        return L, self.triangular_inverse(L)

    def triangular_inverse(self, L: Array) -> Array:
        return torch.linalg.inv_ex(L.mT).inverse.mT

    def to_host(self, X: Array) -> Any:
        return autograd.host_values(X)

    def memory(self) -> int | None:
        if self.on_gpu and torch.cuda.is_available():
            cached = torch.cuda.memory_reserved(self.device)
            cached -= torch.cuda.memory_allocated(self.device)
            return int(torch.cuda.mem_get_info(self.device)[0] + cached)
        return super().memory()

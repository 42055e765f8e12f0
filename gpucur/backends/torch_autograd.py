"""PyTorch's differentiation: reverse and forward, of any order, and under `torch.func`."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
import torch.utils.checkpoint

from gpucur.backends.control import Array, T
from gpucur.backends.pytree import map_arrays


def tensors(tree: Any) -> list[Array]:
    found: list[Array] = []
    map_arrays(tree, torch.Tensor, found.append)
    return found


def is_tracked(X: Array) -> bool:
    """A dual tensor of forward mode does not require a gradient."""
    if X.requires_grad and torch.is_grad_enabled():
        return True
    return torch.autograd.forward_ad.unpack_dual(X).tangent is not None or _has_outer_derivative(X)


def _has_outer_derivative(X: Array) -> bool:
    """Under nested transforms of `torch.func`, each level wraps the tensor of the one outside."""
    functorch = torch._C._functorch
    while functorch.is_functorch_wrapped_tensor(X):
        if (X := functorch.get_unwrapped(X)).requires_grad:
            return True
    return len(functorch.get_interpreter_stack() or ()) > 1


def host_values(X: Array) -> Any:
    """As a NumPy array, also inside the derivatives of `torch.func`, whose tensors wrap others."""
    functorch = torch._C._functorch
    while functorch.is_gradtrackingtensor(X):
        X = functorch.get_unwrapped(X)
    with torch._C._DisableFuncTorch():
        return X.numpy(force=True)


class Entrywise(torch.autograd.Function):  # type: ignore[misc]
    """`Derivatives.with_slopes`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(function: Any, slopes: Any, *arrays: Array) -> Array:
        return function(*arrays)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Array) -> None:
        _, context.slopes, *arrays = inputs
        context.save_for_backward(*arrays)
        context.save_for_forward(*arrays)

    @staticmethod
    def backward(context: Any, gradient: Array) -> Any:
        arrays = context.saved_tensors
        pairs = zip(context.slopes(*arrays), arrays, strict=True)
        return None, None, *((gradient * slope).sum_to_size(X.shape) for slope, X in pairs)

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> Array:
        _refuse_forward_over_forward()
        pairs = zip(context.slopes(*context.saved_tensors), tangents[2:], strict=True)
        return sum(slope * tangent for slope, tangent in pairs if tangent is not None)


def _refuse_forward_over_forward() -> None:
    """PyTorch gives zeros for the forward derivative of a custom forward rule."""
    levels = torch._C._functorch.get_interpreter_stack() or ()
    if sum(level.key() == torch._C._functorch.TransformType.Jvp for level in levels) > 1:
        raise NotImplementedError(
            "Forward mode over forward mode is not offered in PyTorch. "
            "Use torch.func.hessian, or reverse mode for one of the two derivatives."
        )


def linear_solve(matvec: Any, b: Array, solve: Any) -> Array:
    """`Derivatives.linear_solve`, by steps of Newton's method that start at the solution.

    With the inverse held constant, each step makes one more order of derivatives right. There are
    two.
    """
    x = solve(b.detach())
    for _ in range(2):
        residual = b - matvec(x)
        if not is_tracked(residual):
            break
        x = x + _Correction.apply(residual, solve)
    return x


class _Correction(torch.autograd.Function):  # type: ignore[misc]
    """Zeros, which move by `solve` of what the residual moves by."""

    generate_vmap_rule = True

    @staticmethod
    def forward(residual: Array, solve: Any) -> Array:
        return torch.zeros_like(residual)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Array) -> None:
        context.solve = inputs[1]

    @staticmethod
    def backward(context: Any, gradient: Array) -> Any:
        return _Inverse.apply(gradient, context.solve, 1), None

    @staticmethod
    def jvp(context: Any, tangent: Array, *_: Any) -> Array:
        _refuse_forward_over_forward()
        return _Inverse.apply(tangent, context.solve, 1)


class _Inverse(torch.autograd.Function):  # type: ignore[misc]
    """`solve(b)`, which is linear and Hermitian, within a derivative of this `order`."""

    @staticmethod
    def forward(b: Array, solve: Any, order: int) -> Array:
        if order > 2:
            raise NotImplementedError(
                "In PyTorch, exact=True has first and second derivatives only. Use JAX for more."
            )
        return solve(b)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Array) -> None:
        _, context.solve, context.order = inputs

    @staticmethod
    def backward(context: Any, gradient: Array) -> Any:
        return _Inverse.apply(gradient, context.solve, context.order + 1), None, None

    @staticmethod
    def jvp(context: Any, tangent: Array, *_: Any) -> Array:
        return _Inverse.apply(tangent, context.solve, context.order + 1)

    @staticmethod
    def vmap(_: Any, axes: Any, b: Array, solve: Any, order: int) -> tuple[Array, int]:
        return torch.stack([_Inverse.apply(one, solve, order) for one in b.unbind(axes[0])]), 0


def checkpoint(function: Callable[..., T], settings: Any) -> Callable[..., T]:
    """`Derivatives.recomputed`. The transforms of `torch.func` do not allow it."""

    def again(*arguments: Any) -> T:
        with settings():
            return function(*arguments)

    def call(*arguments: Any) -> T:
        if not torch.is_grad_enabled() or torch._C._functorch.get_interpreter_stack():
            return function(*arguments)
        options = {"use_reentrant": False, "preserve_rng_state": False}
        result: T = torch.utils.checkpoint.checkpoint(again, *arguments, **options)
        return result

    return call


def guard_backward(outputs: Any, inputs: Any, settings: Any) -> None:
    """Have the products between `inputs` and `outputs` differentiated under `settings`."""
    waiting = [X.grad_fn for X in tensors(outputs) if X.grad_fn is not None]
    seen = {None, *(X.grad_fn for X in tensors(inputs))} if waiting else set()
    while waiting:
        if (node := waiting.pop()) in seen or "gpucur" in node.metadata:
            continue
        seen.add(node)
        waiting += [earlier for earlier, _ in node.next_functions]
        if any(word in node.name() for word in _WITH_PRODUCTS):
            _guard_node(node, settings)


#: Parts of the names of the nodes that multiply matrices.
_WITH_PRODUCTS = ("Mm", "mm", "Mv", "mv", "Dot", "Linalg", "Triangular")


def _guard_node(node: Any, settings: Any) -> None:
    entered = contextlib.ExitStack()

    def before(_: Any) -> None:
        entered.enter_context(settings())

    def after(gradients: Any, incoming: Any) -> None:
        entered.close()
        guard_backward(gradients, incoming, settings)  # For a second derivative.

    node.metadata["gpucur"] = True
    node.register_prehook(before)
    node.register_hook(after)

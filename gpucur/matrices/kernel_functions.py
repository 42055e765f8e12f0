"""Kernel functions: their parameters, and their values on two blocks of points."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from gpucur import arguments
from gpucur.backends import Array, PyTree, backend_of, is_array, static
from gpucur.matrices.operands import as_operand, as_parameter

_MATERN = {0.5: "matern12", 1.5: "matern32", 2.5: "matern52"}
_PARAMETERS = {
    "rbf": ("gamma", "length_scale"),
    "laplacian": ("gamma", "length_scale"),
    "matern": ("length_scale", "nu"),
    "polynomial": ("gamma", "degree", "coef0"),
    "poly": ("gamma", "degree", "coef0"),
    "linear": (),
    "cosine": (),
}


@dataclass(frozen=True, eq=False)
class Kernel(PyTree, ABC):
    """A function of two points."""

    #: The parameters that are arrays, and so can be traced and differentiated.
    values: dict[str, Array]
    name: str = static()
    #: The other parameters, as pairs.
    options: tuple[tuple[str, Any], ...] = static()

    @abstractmethod
    def __call__(self, X: Array, Y: Array) -> Array:
        """The kernel between each row of `X` and each row of `Y`."""

    @abstractmethod
    def diagonal(self, X: Array) -> Array:
        """The kernel between each row of `X` and itself."""

    def dtype(self, X: Array) -> Any:
        return X.dtype


@dataclass(frozen=True, eq=False)
class Stationary(Kernel):
    """A function of the distance between the points, in length scales."""

    #: A point amid the data, from which the expansion of squared distances measures.
    centre: Array = field(kw_only=True)

    def __call__(self, X: Array, Y: Array) -> Array:
        backend = backend_of(X)
        profile = _MATERN[dict(self.options)["nu"]] if self.name == "matern" else self.name
        weights = backend.xp.broadcast_to(self._weights(), self.centre.shape)
        return backend.stationary(X, Y, self.centre, weights, profile)

    def diagonal(self, X: Array) -> Array:
        return backend_of(X).xp.ones_like(X[..., 0])

    def _weights(self) -> Array:
        """What the difference in each feature is multiplied by."""
        if "gamma" in self.values:
            return self.values["gamma"] ** (0.5 if self.name == "rbf" else 1)
        return (math.sqrt(0.5) if self.name == "rbf" else 1) / self.values["length_scale"]


@dataclass(frozen=True, eq=False)
class InnerProduct(Kernel):
    """The linear, polynomial and cosine kernels."""

    def __call__(self, X: Array, Y: Array) -> Array:
        return self._finished(self._prepared(X) @ self._prepared(Y).mT)

    def diagonal(self, X: Array) -> Array:
        return self._finished(backend_of(X).squared_norms(self._prepared(X), -1))

    def _prepared(self, X: Array) -> Array:
        backend = backend_of(X)
        if self.name != "cosine":
            return X
        return X / backend.nonzero(backend.scaled_norms(X, -1))[..., None]

    def _finished(self, products: Array) -> Array:
        if self.name != "polynomial":
            return products
        base = self.values["gamma"] * products + self.values["coef0"]
        return backend_of(products).power(base, dict(self.options)["degree"])


@dataclass(frozen=True, eq=False)
class UserKernel(Kernel):
    """A callable on two blocks of points."""

    function: Callable[..., Array] = static()
    result_dtype: Any = static()
    #: The fewest points in a block of the diagonal. More suit a function that is dear to call.
    least_block: int = static(default=2)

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


def make_kernel(kernel: Any, X: Array, parameters: dict[str, Any]) -> Kernel:
    """Check the public `kernel` argument and its parameters, and fill in the defaults from `X`."""
    if callable(kernel):
        return _user_kernel(kernel, X, parameters)
    name = arguments.choice("kernel", kernel, _PARAMETERS)
    for key in parameters.keys() - set(_PARAMETERS[name]):
        known = " or ".join(_PARAMETERS[name]) or "no parameters"
        raise TypeError(f"Unknown parameter {key!r} for the {name!r} kernel. Pass {known}.")
    if backend_of(X).is_complex(X.dtype):
        raise TypeError(f"The {name!r} kernel needs real points, got {X.dtype}. Pass a callable.")
    given = {key: value for key, value in parameters.items() if value is not None}
    if name in ("linear", "cosine"):
        return InnerProduct({}, name, ())
    if name in ("polynomial", "poly"):
        degree = given.get("degree", 3)
        whole = isinstance(degree, float) and degree.is_integer()
        degree = arguments.integer("degree", int(degree) if whole else degree)
        values = {
            "gamma": as_parameter(given.get("gamma", 1 / X.shape[-1]), X, "gamma"),
            "coef0": as_parameter(given.get("coef0", 1), X, "coef0", positive=False),
        }
        return InnerProduct(values, "polynomial", (("degree", degree),))
    return _stationary_kernel(name, X, given)


def _stationary_kernel(name: str, X: Array, given: dict[str, Any]) -> Kernel:
    backend = backend_of(X)
    xp = backend.xp
    nu = given.get("nu", 1.5)
    if not isinstance(nu, numbers.Real) or float(nu) not in _MATERN:
        raise ValueError(f"nu must be 0.5, 1.5 or 2.5, got {nu!r}. For its limit, use 'rbf'.")
    if "gamma" in given and "length_scale" in given:
        raise ValueError("gamma and length_scale both set the bandwidth. Pass only one.")
    # Subtracting a point first keeps the sum accurate far from the origin.
    offsets = X - X[..., :1, :]
    shift = xp.mean(offsets, axis=-2, keepdims=True)
    if "gamma" in given:
        values = {"gamma": as_parameter(given["gamma"], X, "gamma")}
    elif "length_scale" in given:
        scale = as_parameter(given["length_scale"], X, "length_scale", per_feature=True)
        values = {"length_scale": scale}
    else:
        deviations = offsets - shift
        if name == "laplacian":
            spread = math.sqrt(2) * xp.mean(xp.sum(xp.abs(deviations), axis=-1), axis=-1)
        else:
            spread = backend.scaled_norms(backend.norms(deviations, -1), -1) / X.shape[-2] ** 0.5
        # Each item of a batch has its own.
        values = {
            "length_scale": backend.nonzero(spread[..., None, None] if X.ndim > 2 else spread)
        }
    options = (("nu", float(nu)),) if name == "matern" else ()
    return Stationary(values, name, options, centre=backend.constant(X[..., :1, :] + shift))


def _user_kernel(function: Callable[..., Array], X: Array, parameters: dict[str, Any]) -> Kernel:
    backend = backend_of(X)
    values = {key: value for key, value in parameters.items() if is_array(value)}
    options = tuple((key, value) for key, value in parameters.items() if key not in values)
    name = getattr(function, "__name__", type(function).__name__)
    point = X[..., :1, :]
    sample = UserKernel(values, name, options, function, X.dtype).evaluate(point, point)
    widen = backend.is_complex(sample.dtype)
    dtype = backend.xp.result_type(X.dtype, backend.xp.complex64) if widen else X.dtype
    return UserKernel(values, name, options, function, dtype)

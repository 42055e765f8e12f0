"""The kernels that have a name. A new one is a class here, and an entry in `KERNELS`."""

import math
import numbers
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

from gpucur import arguments
from gpucur.backends import Array, backend_of, static
from gpucur.fused import as_divisor, scaled_norms, squared_norms, times, vector_norms
from gpucur.fused.stationary import Profile, stationary, stationary_product
from gpucur.inputs import as_parameter
from gpucur.kernels.base import Kernel


@dataclass(frozen=True, eq=False)
class Stationary(Kernel):
    """A function of the distance between the points, in length scales."""

    #: A point amid the data, from which the expansion of squared distances measures.
    centre: Array = field(kw_only=True)
    #: Whether the length scale follows the spread of the points.
    default: bool = static(default=False, kw_only=True)

    accepts = ("gamma", "length_scale")

    @abstractmethod
    def formula(self) -> tuple[Array, Profile]:
        """What the difference in each feature is multiplied by, and the function of it."""

    @classmethod
    def of(cls, X: Array, gamma: Any = None, length_scale: Any = None, **given: Any) -> Self:
        if gamma is not None and length_scale is not None:
            raise ValueError("gamma and length_scale both set the bandwidth. Pass only one.")
        values = {}
        if gamma is not None:
            values = {"gamma": as_parameter(gamma, X, "gamma")}
        elif length_scale is not None:
            values = {"length_scale": as_parameter(length_scale, X, "length_scale", True, True)}
        kernel = cls(values, tuple(given.items()), centre=None, default=not values)
        return kernel.restricted(X, None)

    def restricted(self, X: Array, mask: Array) -> Self:
        kernel: Self = backend_of(X).run(type(self)._restricted, self, X, mask)
        return kernel

    def _restricted(self, X: Array, mask: Array) -> Self:
        backend = backend_of(X)
        xp, count, weights = backend.xp, X.shape[-2], 1
        if mask is not None:
            weights = backend.cast(mask, X.dtype)[..., None]
            count = as_divisor(xp.sum(weights, axis=-2, keepdims=True))
        # Subtracting a point first keeps the sum accurate far from the origin.
        offsets = X - X[..., :1, :]
        shift = (
            xp.sum(offsets if mask is None else offsets * weights, axis=-2, keepdims=True) / count
        )
        kernel = replace(self, centre=backend.constant(X[..., :1, :] + shift))
        if not self.default:
            return kernel
        # Each item of a batch has its own.
        spread = as_divisor(self.spread((offsets - shift) * weights, count))
        return replace(kernel, values={"length_scale": spread if X.ndim > 2 else spread[0, 0]})

    @staticmethod
    def spread(deviations: Array, count: Any) -> Array:
        """The default length scale, with two axes of length one."""
        return scaled_norms(vector_norms(deviations, -1), -1)[..., None, None] / count**0.5

    @property
    def definite(self) -> bool:
        return True

    def __call__(self, X: Array, Y: Array) -> Array:
        return stationary(X, Y, *self._arguments)

    def product(self, X: Array, Y: Array, rows: Array) -> Array | None:
        return stationary_product(X, Y, *self._arguments, rows)

    @property
    def _arguments(self) -> tuple[Array, Array, Profile]:
        weights, profile = self.formula()
        return self.centre, backend_of(weights).xp.broadcast_to(weights, self.centre.shape), profile

    def diagonal(self, X: Array) -> Array:
        return backend_of(X).xp.ones_like(X[..., 0])


class RBF(Stationary):
    """`exp(-gamma |x - y|^2)`, where `gamma = 1 / (2 length_scale^2)`."""

    name = "rbf"

    def formula(self) -> tuple[Array, Profile]:
        if "gamma" in self.values:
            return self.values["gamma"] ** 0.5, Profile()
        return math.sqrt(0.5) / self.values["length_scale"], Profile()


class Laplacian(Stationary):
    """`exp(-gamma |x - y|_1)`, where `gamma = 1 / length_scale`."""

    name = "laplacian"

    def formula(self) -> tuple[Array, Profile]:
        values = self.values
        return values["gamma"] if "gamma" in values else 1 / values["length_scale"], Profile(1)

    @staticmethod
    def spread(deviations: Array, count: Any) -> Array:
        xp = backend_of(deviations).xp
        return math.sqrt(2) * xp.sum(xp.abs(deviations), axis=(-2, -1), keepdims=True) / count


class Matern(Stationary):
    """`exp(-r)` times 1, `1 + r` or `1 + r + r^2 / 3`; `r = sqrt(2 nu) |x - y| / length_scale`."""

    name, accepts = "matern", ("length_scale", "nu")
    _PROFILES: ClassVar = {0.5: Profile(2, 1), 1.5: Profile(2, 3, 1), 2.5: Profile(2, 5, 1, 1 / 3)}

    @classmethod
    def of(cls, X: Array, *_: Any, nu: Any = 1.5, **given: Any) -> Self:
        if not isinstance(nu, numbers.Real) or float(nu) not in cls._PROFILES:
            raise ValueError(f"nu must be 0.5, 1.5 or 2.5, got {nu!r}. For its limit, use 'rbf'.")
        return super().of(X, nu=float(nu), **given)

    def formula(self) -> tuple[Array, Profile]:
        return 1 / self.values["length_scale"], self._PROFILES[dict(self.options)["nu"]]


class Linear(Kernel):
    """`x.y`."""

    name = "linear"

    def __call__(self, X: Array, Y: Array) -> Array:
        return X @ Y.mT

    def diagonal(self, X: Array) -> Array:
        return squared_norms(X, -1)

    def product(self, X: Array, Y: Array, rows: Array) -> Array:
        return times(times(rows, Y), X.mT)

    @property
    def definite(self) -> bool:
        return True


class Cosine(Kernel):
    """`x.y / (|x| |y|)`, and zero for a point that is zero."""

    name = "cosine"

    def __call__(self, X: Array, Y: Array) -> Array:
        return _unit(X) @ _unit(Y).mT

    def diagonal(self, X: Array) -> Array:
        return squared_norms(_unit(X), -1)


class Polynomial(Kernel):
    """`(gamma x.y + coef0)^degree`."""

    name, accepts = "polynomial", ("gamma", "degree", "coef0")

    @classmethod
    def of(cls, X: Array, degree: Any = 3, coef0: Any = 1, **given: Any) -> Self:
        whole = isinstance(degree, float) and degree.is_integer()
        options = (("degree", arguments.integer("degree", int(degree) if whole else degree)),)
        gamma = as_parameter(given.get("gamma", 1 / X.shape[-1]), X, "gamma")
        return cls({"gamma": gamma, "coef0": as_parameter(coef0, X, "coef0", False)}, options)

    def __call__(self, X: Array, Y: Array) -> Array:
        return self.of_products(X @ Y.mT)

    def diagonal(self, X: Array) -> Array:
        return self.of_products(squared_norms(X, -1))

    def of_products(self, products: Array) -> Array:
        base = self.values["gamma"] * products + self.values["coef0"]
        return _power(base, dict(self.options)["degree"])


KERNELS: dict[str, type[Kernel]] = {
    kind.name: kind for kind in (RBF, Laplacian, Matern, Polynomial, Linear, Cosine)
} | {"poly": Polynomial}


def named_kernel(name: Any, X: Array, parameters: dict[str, Any]) -> Kernel:
    """From the public `kernel` argument and its parameters."""
    kind = KERNELS[arguments.choice("kernel", name, KERNELS)]
    for key in parameters.keys() - set(kind.accepts):
        known = " or ".join(kind.accepts) or "no parameters"
        raise TypeError(f"Unknown parameter {key!r} for the {name!r} kernel. Pass {known}.")
    if backend_of(X).is_complex(X.dtype):
        raise TypeError(f"The {name!r} kernel needs real points, got {X.dtype}. Pass a callable.")
    return kind.of(X, **{key: value for key, value in parameters.items() if value is not None})


def _unit(X: Array) -> Array:
    return X / as_divisor(scaled_norms(X, -1))[..., None]


def _power(X: Array, degree: int) -> Array:
    """By squaring: `pow` is many times slower."""
    half = X if degree == 1 else _power(X * X, degree // 2)
    return half * X if degree % 2 and degree > 1 else half

"""Kernels of the inner product of two points, and the constant one."""

from dataclasses import dataclass
from typing import Any, Self

from gpucur import arguments
from gpucur.backends import Array, backend_of, static
from gpucur.fused.inner import inner_product_times, inner_products, squared_lengths, unit_rows
from gpucur.kernels.parameters import Parameter, declare
from gpucur.kernels.single import Single, ones_for
from gpucur.kernels.values import sum_like


@dataclass(frozen=True, eq=False, repr=False)
class Linear(Single):
    """`x.y`, for linear functions. `columns` is as for `RBF`."""

    name = "linear"

    def _formula(self, P: Array, Q: Array, centre: Array) -> Array:
        return inner_products(P, Q)

    def _formula_diagonal(self, P: Array) -> Array:
        return squared_lengths(P)

    def _formula_product(self, P: Array, Q: Array, centre: Array, rows: Array) -> Array:
        return inner_product_times(P, Q, rows)

    _definite = True


@dataclass(frozen=True, eq=False, repr=False)
class Cosine(Single):
    """`x.y / (|x| |y|)`, and zero for a point that is zero. `columns` is as for `RBF`."""

    name = "cosine"

    def _formula(self, P: Array, Q: Array, centre: Array) -> Array:
        return inner_products(unit_rows(P), unit_rows(Q))

    def _formula_diagonal(self, P: Array) -> Array:
        return squared_lengths(unit_rows(P))

    def _formula_coordinates(self, P: Array, centre: Array) -> list[Array]:
        return [unit_rows(P)]


@dataclass(frozen=True, eq=False, repr=False)
class Polynomial(Single):
    """`(gamma x.y + coef0) ** degree`.

    Parameters
    ----------
    degree : int
    gamma : float, optional
        By default, one over the number of columns.
    coef0 : float
    columns : list of positions or names, optional
    """

    degree: int = static(default=3)
    gamma: Any = declare(None, Parameter("scale", power=-2, centred=False))
    coef0: Any = declare(1.0, Parameter(signed=True))

    name = "polynomial"

    def __post_init__(self) -> None:
        whole = isinstance(self.degree, float) and self.degree % 1 == 0
        vars(self)["degree"] = arguments.integer(
            "degree", int(self.degree) if whole else self.degree
        )
        super().__post_init__()

    def _bind_own(self, X: Array, labels: Any) -> Self:
        count = len(self.columns) if self.columns else X.shape[-1]
        kernel = self._with(gamma=1 / count) if self.gamma is None else self
        return super(Polynomial, kernel)._bind_own(X, labels)

    def _formula(self, P: Array, Q: Array, centre: Array) -> Array:
        return _power(self.gamma * inner_products(P, Q) + self.coef0, self.degree)

    def _formula_diagonal(self, P: Array) -> Array:
        return _power(self.gamma * squared_lengths(P)[..., None] + self.coef0, self.degree)[..., 0]

    def _formula_gradient(self, G: Array, P: Array, Q: Array, centre: Array) -> dict[str, Array]:
        products = inner_products(P, Q)
        if self.degree > 1:
            G = G * self.degree * _power(self.gamma * products + self.coef0, self.degree - 1)
        return {"gamma": sum_like(G * products, self.gamma), "coef0": sum_like(G, self.coef0)}


@dataclass(frozen=True, eq=False, repr=False)
class Constant(Single):
    """`value` for every pair of points: the variance of an unknown offset."""

    value: Any = declare(1.0, Parameter("amplitude"))

    name = "constant"

    def _formula(self, P: Array, Q: Array, centre: Array) -> Array:
        return ones_for(P)[..., None] * self.value * ones_for(Q)[..., None, :]

    def _formula_diagonal(self, P: Array) -> Array:
        return (ones_for(P)[..., None] * self.value)[..., 0]

    def _formula_product(self, P: Array, Q: Array, centre: Array, rows: Array) -> Array:
        totals = backend_of(rows).xp.sum(rows, axis=-1, keepdims=True)
        return totals * self.value * ones_for(P)[..., None, :]

    def _formula_gradient(self, G: Array, P: Array, Q: Array, centre: Array) -> dict[str, Array]:
        return {"value": sum_like(G, self.value)}

    _definite = True


def _power(X: Array, degree: int) -> Array:
    """By squaring: `pow` is many times slower."""
    half = X if degree == 1 else _power(X * X, degree // 2)
    return half * X if degree % 2 and degree > 1 else half

"""Kernels of the distance between two points, in length scales. Each is a `Profile`."""

import numbers
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from gpucur.backends import Array, backend_of, static
from gpucur.fused import as_divisor, fusible
from gpucur.fused.inner import spread
from gpucur.fused.stationary import (
    Radial,
    stationary,
    stationary_product,
    stationary_slopes,
)
from gpucur.fused.stationary.formula import (
    SHAPE,
    Profile,
    S,
    exp,
    log1p,
    reciprocal,
    root,
)
from gpucur.kernels.parameters import Parameter, declare
from gpucur.kernels.protocol import both
from gpucur.kernels.single import Single, ones_for
from gpucur.kernels.slopes import require_true_profile
from gpucur.kernels.values import sum_like


@dataclass(frozen=True, eq=False, repr=False)
class Stationary(Single):
    """`_profile` of `S = sum(_factor * |(x - y) / length_scale| ** power)`."""

    length_scale: Any = declare(None, Parameter("scale", per_feature=True))

    _profile: ClassVar[Profile]
    _factor: ClassVar[float] = 1.0
    #: The parameter that is the profile's `SHAPE`.
    _shape: ClassVar[str] = ""

    def __post_init__(self) -> None:
        require_true_profile(self._profile, type(self).__name__)
        super().__post_init__()

    def _weights(self) -> Array:
        return self._factor ** (1 / self._profile.power) / self.length_scale

    def _bandwidth(self) -> tuple[str, float]:
        """The parameter behind the weights, and the power of it that they grow as."""
        return "length_scale", -1.0

    def _radial(self, centre: Array) -> Radial:
        weights = backend_of(centre).xp.broadcast_to(self._weights(), centre.shape)
        return Radial(weights, centre, self._values.get(self._shape), self._profile)

    def with_defaults(self, X: Array, mask: Array | None) -> Self:
        if self._bandwidth()[0] in self._values and not self._defaults:
            return self
        mask = both(mask, self.present(X))
        (own,) = self._select(X)
        scale = as_divisor(spread(own, mask, self._profile.power))
        # Each item of a batch has its own.
        scale = scale if X.ndim > 2 else scale[0, 0]
        return self._with(length_scale=scale, _defaults=("length_scale",))

    def _formula(self, P: Array, Q: Array, centre: Array) -> Array:
        return stationary(P, Q, self._radial(centre))

    def _formula_diagonal(self, P: Array) -> Array:
        return ones_for(P)

    def _formula_product(self, P: Array, Q: Array, centre: Array, rows: Array) -> Array | None:
        return stationary_product(P, Q, self._radial(centre), rows)

    def _formula_gradient(self, G: Array, P: Array, Q: Array, centre: Array) -> dict[str, Array]:
        name, power = self._bandwidth()
        value = self._values[name]
        slopes = stationary_slopes(
            G, P, Q, self._radial(centre), value.shape[-1:] not in ((), (1,))
        )
        found = {name: sum_like(_in_itself(slopes.weights, value, power), value)}
        if slopes.shape is not None:
            found[self._shape] = sum_like(slopes.shape, self._values[self._shape])
        if self.amplitude is not None:
            found["amplitude"] = sum_like(slopes.factor / self.amplitude, self.amplitude)
        return found

    def _formula_coordinates(self, P: Array, centre: Array) -> list[Array]:
        return [(P - centre) * self._weights()]

    _definite = True

    @property
    def is_radial(self) -> bool:
        return self._profile.power == 2


@fusible
def _in_itself(slope: Array, value: Array, power: float) -> Array:
    """The slope in a `value`, from that in the logarithm of this `power` of it."""
    return slope * (power / value)


@dataclass(frozen=True, eq=False, repr=False)
class _Exponential(Stationary):
    """`exp(-S)`, whose bandwidth may also be given as scikit-learn's `gamma`."""

    gamma: Any = declare(None, Parameter("scale", power=-2), kw_only=True)

    def __post_init__(self) -> None:
        if self.gamma is not None and self.length_scale is not None:
            raise ValueError("gamma and length_scale both set the bandwidth. Pass only one.")
        super().__post_init__()

    def _replace_own(self, changes: dict[str, Any]) -> Self:
        unset = {"gamma": None, "length_scale": None}
        return super()._replace_own(unset | changes if unset.keys() & changes else changes)

    def _weights(self) -> Array:
        return super()._weights() if self.gamma is None else self.gamma ** self._bandwidth()[1]

    def _bandwidth(self) -> tuple[str, float]:
        return super()._bandwidth() if self.gamma is None else ("gamma", 1 / self._profile.power)


@dataclass(frozen=True, eq=False, repr=False)
class RBF(_Exponential):
    """`exp(-r^2 / 2)`, for very smooth functions. `r` is `|(x - y) / length_scale|`.

    Parameters
    ----------
    length_scale : float, or one for each column, optional
        By default, the points' root-mean-square distance from their mean.
    gamma : float, optional
        In its place: the kernel is then `exp(-gamma |x - y|^2)`.
    columns : list of positions or names, optional
        The columns of the points that the kernel reads; by default all.

    Examples
    --------
    >>> from gpucur import kernels
    >>> kernels.RBF(2.0)([[0.0]], [[2.0]]).round(3)
    array([[0.607]])
    """

    name, _factor, _profile = "rbf", 0.5, Profile(exp(-S), -exp(-S))


@dataclass(frozen=True, eq=False, repr=False)
class Laplacian(_Exponential):
    """`exp(-|(x - y) / length_scale|_1)`, or `exp(-gamma |x - y|_1)`. The arguments are `RBF`'s."""

    gamma: Any = declare(None, Parameter("scale", power=-1), kw_only=True)

    name, _profile = "laplacian", Profile(exp(-S), -exp(-S), power=1)


_r = root(S)
_MATERN = {
    0.5: Profile(exp(-_r), -0.5 * exp(-_r) * reciprocal(_r), smooth=False),
    1.5: Profile((1 + _r) * exp(-_r), -0.5 * exp(-_r)),
    2.5: Profile((1 + _r * (1 + _r * (1 / 3))) * exp(-_r), -1 / 6 * (1 + _r) * exp(-_r)),
}


@dataclass(frozen=True, eq=False, repr=False)
class Matern(Stationary):
    """`exp(-s)` times 1, `1 + s` or `1 + s + s^2 / 3`; `s = sqrt(2 nu) |(x - y) / length_scale|`.

    Parameters
    ----------
    length_scale, columns
        As for `RBF`.
    nu : {0.5, 1.5, 2.5}
        The larger, the smoother the functions. 1.5 suits most measured data.
    """

    nu: float = static(default=1.5)

    name = "matern"

    def __post_init__(self) -> None:
        if not isinstance(self.nu, numbers.Real) or float(self.nu) not in _MATERN:
            raise ValueError(
                f"nu must be 0.5, 1.5 or 2.5, got {self.nu!r}. For its limit, use 'rbf'."
            )
        vars(self)["nu"] = float(self.nu)
        super().__post_init__()

    @property
    def _profile(self) -> Profile:  # type: ignore[override]
        return _MATERN[self.nu]

    @property
    def _factor(self) -> float:  # type: ignore[override]
        return 2 * self.nu


_log = log1p(S / SHAPE)
_rational = exp(-(SHAPE * _log))


@dataclass(frozen=True, eq=False, repr=False)
class RationalQuadratic(Stationary):
    """`(1 + r^2 / (2 alpha)) ** -alpha`: a mixture of RBF kernels of many length scales.

    Parameters
    ----------
    length_scale, columns
        As for `RBF`.
    alpha : float
        The smaller, the wider the mixture.
    """

    alpha: Any = 1.0

    name, _factor, _shape = "rational_quadratic", 0.5, "alpha"
    _profile = Profile(
        _rational, -_rational / (1 + S / SHAPE), _rational * (S / (SHAPE + S) + -_log)
    )

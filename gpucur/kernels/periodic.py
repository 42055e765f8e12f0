"""The kernel of functions that repeat."""

import math
from dataclasses import dataclass
from typing import Any, Self

from gpucur.backends import Array, backend_of, is_sparse
from gpucur.fused.stationary import Radial, stationary, stationary_product, sum_over_features
from gpucur.kernels.parameters import Parameter, declare
from gpucur.kernels.single import Single, ones_for
from gpucur.kernels.stationary import RBF
from gpucur.kernels.values import sum_like


@dataclass(frozen=True, eq=False, repr=False)
class Periodic(Single):
    """The product over its columns of `exp(-2 (sin(pi (x - y) / period) / length_scale)^2)`.

    For one column, that is scikit-learn's `ExpSineSquared`.

    Parameters
    ----------
    length_scale : float, or one for each column, optional
        It has no unit, and is 1 by default. The smaller, the more detail within a period.
    period : float, or one for each column
    columns : list of positions or names, optional

    Examples
    --------
    >>> from gpucur import kernels
    >>> kernels.Periodic(period=7.0)([[0.0]], [[3.5], [700.0]]).round(3)
    array([[0.135, 1.   ]])
    """

    length_scale: Any = declare(None, Parameter("shape", per_feature=True))
    period: Any = declare(1.0, Parameter("period", per_feature=True))

    name = "periodic"

    def _bind_own(self, X: Array, labels: Any) -> Self:
        if is_sparse(X):
            raise ValueError("A periodic kernel needs dense points. Pass X.toarray().")
        unset = self.length_scale is None
        kernel = self._with(length_scale=1.0, _defaults=("length_scale",)) if unset else self
        return super(Periodic, kernel)._bind_own(X, labels)

    def _on_circles(self, P: Array) -> Array:
        """Points whose RBF kernel this is. The remainder is exact, however many periods out."""
        xp = backend_of(P).xp
        angles = xp.remainder(P, self.period) * (2 * math.pi / self.period)
        radius = math.sqrt(0.5) / self.length_scale
        return xp.concat([radius * xp.cos(angles), radius * xp.sin(angles)], axis=-1)

    def _as_rbf(self, P: Array, Q: Array) -> tuple[Array, Array, Radial]:
        X = self._on_circles(P)
        origin = backend_of(X).xp.zeros_like(X[..., :1, :])
        return (
            X,
            X if Q is P else self._on_circles(Q),
            Radial(origin + 1, origin, None, RBF._profile),
        )

    def _vectors(self, centre: Array) -> list[Array]:
        xp = backend_of(centre).xp
        return [xp.broadcast_to(x, centre.shape) for x in (self.length_scale, self.period)]

    def _formula(self, P: Array, Q: Array, centre: Array) -> Array:
        backend = backend_of(P)
        fixed, X, Y = backend.constant((self, P, Q))
        # Far from the origin, the slopes of two angles in the period would cancel.
        value = stationary(*fixed._as_rbf(X, Y))
        return backend.with_derivative(value, _from_differences, P, Q, *self._vectors(centre))

    def _formula_diagonal(self, P: Array) -> Array:
        return ones_for(P)

    def _formula_product(self, P: Array, Q: Array, centre: Array, rows: Array) -> Array | None:
        return stationary_product(*self._as_rbf(P, Q), rows)

    def _formula_gradient(self, G: Array, P: Array, Q: Array, centre: Array) -> dict[str, Array]:
        backend = backend_of(P)
        M = G * self._formula(P, Q, centre)
        xp = backend.xp
        scales, periods = self._vectors(centre)

        def feature(place: Any, _: int) -> Array:
            x, y, period = (backend.slice(Z, place, 1, -1) for Z in (P, Q, periods))
            angles = _angles(x - y.mT, period)
            parts = xp.sin(angles) ** 2, xp.sin(2 * angles) * (x - y.mT)
            return xp.stack([xp.sum(M * part, axis=(-2, -1), keepdims=True) for part in parts])

        by_scale, by_period = xp.unstack(backend.serial.map_blocks(feature, P.shape[-1], 1))
        return {
            "length_scale": sum_like(4 * by_scale / scales**3, self.length_scale),
            "period": sum_like(2 * math.pi * by_period / (scales * periods) ** 2, self.period),
        }

    def _formula_coordinates(self, P: Array, centre: Array) -> list[Array]:
        return [self._on_circles(P)]

    _definite = is_radial = True


def _angles(differences: Array, period: Array) -> Array:
    return backend_of(differences).xp.remainder(differences, period) * (math.pi / period)


def _from_differences(P: Array, Q: Array, scales: Array, periods: Array) -> Array:
    xp = backend_of(P).xp

    def term(differences: Array, scale: Array, period: Array) -> Array:
        return (xp.sin(_angles(differences, period)) / scale) ** 2

    return xp.exp(-2 * sum_over_features(term, P, Q, scales, periods))

"""What every fitted model can do. Landmarks, neighbours and the exact solve each have a class."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from gpucur.backends import Array, Backend, PyTree, Random, backend_of
from gpucur.fused import at_least
from gpucur.kernel_matrices.landmarks import Landmarks
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.matrices import Matrix
from gpucur.models.data import Data
from gpucur.models.fit import Fit

#: Fits a model of the same kind anew.
Refit = Callable[[Matrix, Landmarks, Data], "Posterior"]


class Growth(NamedTuple):
    """What an update does to the landmarks."""

    #: The model's own, and then maybe the new points.
    landmarks: Landmarks
    #: The shift at each old one, if they are known to be exactly the old points.
    old_shifts: Array | None = None


@dataclass(frozen=True, eq=False)
class Posterior(PyTree, ABC):
    """`X_new` stands for a user's new points, and `P` for points in memory that are checked."""

    @property
    @abstractmethod
    def fit(self) -> Fit: ...

    @abstractmethod
    def with_fit(self, fit: Fit) -> Self: ...

    @property
    def backend(self) -> Backend:
        return self.fit.backend

    @property
    def intercept(self) -> Array:
        """The constant in `mean`, as a row."""
        return self.fit.intercept

    @abstractmethod
    def mean(self, X_new: Any) -> Array:
        """One point a row; lazy, if they are."""

    @abstractmethod
    def variance(self, X_new: Any) -> Array: ...

    def mean_and_variance(self, X_new: Any) -> tuple[Array, Array]:
        """Both, for the price of one if they share their work."""
        return self.mean(X_new), self.variance(X_new)

    @abstractmethod
    def covariance(self, P: Array) -> Array: ...

    @abstractmethod
    def deviations(self, P: Array, count: int, random: Random) -> Array:
        """`count` draws less the mean, as columns."""

    @abstractmethod
    def update(self, more: KernelMatrix, added: Data, growth: Growth, refit: Refit) -> "Posterior":
        """With `more` points."""

    @abstractmethod
    def leave_one_out(self, K: Matrix, data: Data) -> Array:
        """For the matrix and data of the fit."""

    def held_out(self, K: Matrix, data: Data, count: int) -> tuple[Array, Array]:
        """`leave_one_out` for at least `count` points, if so few save time; and their places."""
        return self.leave_one_out(K, data), self.backend.arange(K.shape[-1])

    @abstractmethod
    def known_points(self) -> tuple[Array, Array | None] | None:
        """Those points of the fit that it holds, and unless they are all, their places."""

    @abstractmethod
    def arrays(self) -> dict[str, Array | None]:
        """What a file must hold beside the landmarks, by the names in docs/storage.md."""


@dataclass(frozen=True, eq=False)
class Approximate(Posterior):
    """A model that holds its `Fit` itself. The exact solve holds one of these."""

    _fit: Fit

    @property
    def fit(self) -> Fit:
        return self._fit

    def with_fit(self, fit: Fit) -> Self:
        return replace(self, _fit=fit)


def without_own_point(fitted: Array, data: Data, leverage: Array) -> Array:
    """The residual without a point is the fitted one over `1 - leverage`."""
    backend = backend_of(fitted)
    factors = 1 / at_least(1 - leverage, backend.eps(fitted.dtype)) - 1
    factors = factors if data.present is None else backend.xp.where(data.present, factors, 0.0)
    return fitted - (data.y - fitted) * factors[..., None]

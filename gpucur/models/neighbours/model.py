"""The model with neighbours. It holds all the points, their features and their data."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from gpucur.backends import Array, Random, backend_of, copy_arrays, static
from gpucur.fused import (
    abs2,
    at_least,
    promote,
    real_part,
    squared_norms,
    times,
)
from gpucur.fused.conditional import Conditional, gather
from gpucur.inputs.conversion import fetch
from gpucur.kernel_matrices.landmarks import Landmarks
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.matrices import Matrix, nan_unless, require_memory
from gpucur.models import draws
from gpucur.models.data import Data
from gpucur.models.fit import Fit, Problem, Report
from gpucur.models.neighbours.conditioning import (
    Neighbourhood,
    Surroundings,
    condition,
    feature_rows,
)
from gpucur.models.neighbours.covariance import covariance
from gpucur.models.neighbours.search import Index, earlier_neighbours
from gpucur.models.posterior import Approximate, Growth, Posterior, Refit, without_own_point
from gpucur.models.sites import Sites, sites_of
from gpucur.models.weights import Moments

#: A new point has this many times the neighbours of one in the fit, which sees only earlier ones.
_REACH = 2
#: A tree is no array, so it cannot be part of a pytree. It is built at a model's first search.
_INDEXES: "weakref.WeakKeyDictionary[Neighbourhood, Index]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class WithNeighbours(Approximate):
    """The mean is `c + (F* - B F) w + B (y - c)`, in the terms of `conditioning`."""

    #: Those of the landmarks' features, w.
    weights: Array
    #: Of the sites. `data` has the readings, in their original order.
    local: Neighbourhood
    data: Data
    sites: Sites
    count: int = static()

    @staticmethod
    def of(problem: Problem, constant: bool, count: int) -> tuple["WithNeighbours", Report, Array]:
        """Also the earlier neighbours of each of its points."""
        K = problem.K
        backend = problem.K.backend
        arrays = K, problem.landmarks, problem.mixer, problem.data
        local, sites = backend.run(arrange, *arrays, constant=constant)
        near = earlier_neighbours(local.known, local.data.present, count)
        fit, weights, report = backend.run(_fit, problem, local, sites, near, constant=constant)
        local = replace(local, K=copy_arrays(local.K, backend))
        data, sites = copy_arrays((problem.data, sites), backend)
        return WithNeighbours(fit, weights, local, data, sites, count), report, near

    def mean(self, X_new: Any) -> Array:
        X = self.fit.coefficients
        return self._at(X_new, partial(_only_mean, self), X.shape[-1:], X.dtype)

    def variance(self, X_new: Any) -> Array:
        return self._at(X_new, partial(_only_variance, self), (), self.fit.mixer.dtype)

    def mean_and_variance(self, X_new: Any) -> tuple[Array, Array]:
        own = self.fit.landmarks.matrix
        return self._predict(fetch(own.layout.conform(X_new, own.down.array, "X_new").array))

    def covariance(self, P: Array) -> Array:
        q = P.shape[-2]
        n = self.local.K.shape[-1]
        require_memory(
            self.local.K, 3 * q * (q + min(n, q * _REACH * self.count)), "The covariance"
        )
        return self.backend.run(_covariance, self, P, *self._surround(P))

    def deviations(self, P: Array, count: int, random: Random) -> Array:
        features, near = self._surround(P)
        own = self.backend.run(_conditioned, self, P, features, near)
        data = Surroundings(self.local, near)
        return draws.in_sequence(
            self.fit, P, features, own.features, own.variance, data, count, random
        )

    def update(self, more: KernelMatrix, added: Data, growth: Growth, refit: Refit) -> Posterior:
        K = self.matrix
        return refit(
            K.on(K.down.extend(fetch(more.down.array))), growth.landmarks, self.data.extend(added)
        )

    def leave_one_out(self, K: Matrix, data: Data) -> Array:
        backend = self.backend
        sites = self._without_each_site(K.shape[-1])
        back = backend.xp.argsort(self.local.order, axis=-1)
        own = backend.take_rows(sites, backend.take(back, self.sites.first))
        return backend.run(
            _given_the_others, own, self.data, self.sites.data.take(self.sites.first)
        )

    def held_out(self, K: Matrix, data: Data, count: int) -> tuple[Array, Array]:
        backend = self.backend
        count = min(count, K.shape[-1])
        turns = backend.take(backend.xp.argsort(self.local.order, axis=-1), self.sites.first)
        (places,) = backend.xp.nonzero(turns < count)
        own = backend.take_rows(self._without_each_site(count), backend.take(turns, places))
        pooled = self.sites.data.take(backend.take(self.sites.first, places))
        return backend.run(_given_the_others, own, self.data.take(places), pooled), places

    def known_points(self) -> tuple[Array, None]:
        return self.matrix.down.array, None

    def arrays(self) -> dict[str, Array | None]:
        own = {
            "weights": self.weights,
            "order": self.local.order,
            "support": self.matrix.down.array,
        }
        return self.fit.arrays() | self.data.for_each_point().arrays() | own

    @property
    def matrix(self) -> KernelMatrix:
        """Of the points of the fit, in their original order."""
        K = self.local.K
        return K.on(K.down.take(self.backend.xp.argsort(self.local.order, axis=-1)))

    def _at(self, X_new: Any, function: Any, tail: tuple[int, ...], dtype: Any) -> Array:
        own = self.fit.landmarks.matrix
        return own.layout.conform(X_new, own.down.array, "X_new").apply(function, tail, dtype)

    def _surround(self, P: Array, more: int = 0) -> tuple[Array, Array]:
        """The features of new points, and their neighbours in the fit."""
        fit, local = self.fit, self.local
        features = self.backend.run(
            feature_rows, fit.landmarks, fit.mixer, P, constant=fit.has_intercept
        )
        index = _INDEXES.get(local) or Index(local.known, local.data.present)
        if not index.is_traced:
            _INDEXES[local] = index
        return features, index.find(P, features, _REACH * self.count + more)

    def _predict(self, P: Array) -> tuple[Array, Array]:
        found = self.backend.run(_predictions, self, P, *self._surround(P))
        return found[..., :-2], real_part(found[..., -2] + found[..., -1])

    def _without_each_site(self, count: int) -> Array:
        """For the first `count` sites: the mean without them, and in a last column its variance."""
        P = self.local.K.down.array[..., :count, :]
        return self.backend.run(_without_own_site, self, P, *self._surround(P, more=1))


def arrange(
    K: KernelMatrix, landmarks: Landmarks, mixer: Array, data: Data, *, constant: bool
) -> tuple[Neighbourhood, Sites]:
    sites = sites_of(K, data)
    return Neighbourhood.of(K, landmarks, mixer, sites.data, constant=constant), sites


def _fit(
    problem: Problem, local: Neighbourhood, sites: Sites, near: Array, *, constant: bool
) -> tuple[Fit, Array, Report]:
    backend = problem.K.backend
    data = problem.data
    _, unit, offset = data.standardise(constant)
    y = backend.xp.where(local.data.present[..., None], (local.data.y - offset) / unit, 0.0)
    moments = _with_scatter(local.moments(near, y), data, sites, unit)
    fit, found, report = problem.solve(moments, unit, offset, constant)
    weights = backend.cast(found.weights[..., : fit.rank, :], data.y.dtype)
    return fit, nan_unless(fit.converged, weights), report


def _with_scatter(moments: Moments, data: Data, sites: Sites, unit: Array) -> Moments:
    """Those of the sites, with what the readings add to the likelihood."""
    backend = backend_of(unit)
    data = data.for_each_point()
    xp = backend.xp
    real = moments.least.dtype
    squares = abs2((data.y - backend.take_rows(sites.data.y, sites.first)) / unit)
    weights = xp.where(
        data.present, moments.least[..., None] / backend.cast(data.shifts, real), 0.0
    )
    logs = xp.log(backend.cast(data.shifts, real))
    logs = logs - xp.where(sites.data.present, xp.log(backend.cast(sites.data.shifts, real)), 0.0)
    return moments._replace(
        energy=moments.energy + xp.sum(weights[..., None] * backend.cast(squares, real), axis=-2),
        count=data.total(xp.ones_like(logs)),
        log_noise=moments.log_noise + data.total(logs),
    )


def _only_mean(model: WithNeighbours, P: Array) -> Array:
    return model._predict(P)[0]


def _only_variance(model: WithNeighbours, P: Array) -> Array:
    return model._predict(P)[1]


def _over_points(
    local: Neighbourhood,
    P: Array,
    features: Array,
    near: Array,
    columns: Callable[[Conditional, Array], list[Array]],
) -> Array:
    """The `columns` of each block's conditional and neighbours, side by side."""
    backend = local.K.backend

    def block(start: Any, length: int) -> Array:
        points, own, places = (backend.slice(X, start, length, -2) for X in (P, features, near))
        found = condition(local.K, local.rank, local.group(places), points, own)
        return backend.xp.concat(promote(*columns(found, places)), axis=-1).mT

    return backend.parallel.map_blocks(block, P.shape[-2], local.block_length(near.shape[-1])).mT


def _predictions(model: WithNeighbours, P: Array, features: Array, near: Array) -> Array:
    """The means; then the variance that the neighbours leave, and that of the weights."""
    fit, local = model.fit, model.local

    def columns(own: Conditional, places: Array) -> list[Array]:
        rest = gather(local.data.y, places) - fit.intercept[..., None, :, :]
        mean = times(own.features[..., : fit.rank], model.weights) + fit.intercept
        mean = mean + times(own.weights, rest)[..., 0, :]
        spreads = squared_norms(own.features @ fit.spread.mT, -1)
        return [mean, own.variance[..., None], spreads[..., None]]

    return _over_points(local, P, features, near, columns)


def _conditioned(model: WithNeighbours, P: Array, features: Array, near: Array) -> Conditional:
    def columns(own: Conditional, _: Array) -> list[Array]:
        return [own.weights[..., 0, :], own.variance[..., None], own.features]

    found = _over_points(model.local, P, features, near, columns)
    count = near.shape[-1]
    return Conditional(found[..., None, :count], found[..., count], found[..., count + 1 :])


def _covariance(model: WithNeighbours, P: Array, features: Array, near: Array) -> Array:
    return covariance(
        model.local, model.fit.spread, P, near, _conditioned(model, P, features, near)
    )


def _without_own_site(model: WithNeighbours, P: Array, features: Array, near: Array) -> Array:
    """Each is conditioned on its neighbours less itself, as if it had come last."""
    backend, local = model.backend, model.local
    xp = backend.xp
    places = backend.arange(P.shape[-2])
    found = _predictions(model, P, features, xp.where(near == places[:, None], -1, near))
    data = local.data.take(xp.broadcast_to(places, P.shape[:-1]))
    left, spreads = real_part(found[..., -2]), real_part(found[..., -1])
    noise = left + data.shifts
    # Without the site, the variance is at most the prior's, which bounds the leverage.
    most = 1 - noise / (local.K.bound.block_diagonal(P) + data.shifts)
    leverage = xp.where(spreads < noise, spreads / noise, most)
    variance = left + noise * leverage / at_least(1 - leverage, backend.eps(P.dtype))
    mean = without_own_point(found[..., :-2], data, leverage)
    return xp.concat(promote(mean, variance[..., None]), axis=-1)


def _given_the_others(without_site: Array, data: Data, pooled: Data) -> Array:
    """For each reading, from its site's row of `_without_own_site`, and that site's data."""
    backend = backend_of(without_site)
    data = data.for_each_point()
    mean = without_site[..., :-1]
    variance = real_part(without_site[..., -1:])
    share = backend.xp.where(data.present, pooled.shifts / data.shifts, 1.0)[..., None]
    others = backend.xp.where(share < 1, pooled.y - mean - share * (data.y - mean), 0.0)
    return mean + variance * others / (pooled.shifts[..., None] + variance * (1 - share))

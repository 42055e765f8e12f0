"""How far the points of a sample spread, and how close they come."""

from typing import Any

import numpy as np

from gpucur.backends import is_sparse, on_host
from gpucur.fused.inner import spread, squared_lengths, take_features
from gpucur.fused.nearest import cpu
from gpucur.kernels.parameters import Parameter
from gpucur.models.tuning.sample import Sample

_POINTS = 4096
#: A value this many times as far from the median as is usual does not count in the spread.
_FAR = 20.0
#: A feature whose range is within this many eps of its size is constant, in single and in double
#: precision.
_ROUNDING = 4, 1000


def columns_of(parameter: Parameter, sample: Sample) -> Any:
    """Those that the parameter's part of the kernel reads."""
    X = sample.K.down.array
    return X if parameter.columns is None else take_features(X, parameter.columns)


def on_host_in_double(X: Any) -> Any:
    return np.asarray(on_host(X), float)


def feature_spreads(X: Any, eps: float) -> Any:
    """Each column's deviation, without far outliers; zero if it is constant up to rounding."""
    X = on_host_in_double(X)
    varies = np.ptp(X, axis=0) > _ROUNDING[eps < 1e-10] * eps * np.abs(X).max(axis=0)
    found = np.zeros(X.shape[1])
    for column in np.flatnonzero(varies):
        gaps = X[:, column] - np.median(X[:_POINTS, column])
        near = gaps[np.abs(gaps) <= _FAR * np.median(np.abs(gaps[gaps != 0][:_POINTS]))]
        found[column] = np.std(near) or np.std(gaps)
    return found


def natural_length(parameter: Parameter, sample: Sample, per_feature: bool) -> Any:
    """The length at which a scale makes typical points neither alike nor unrelated."""
    X = columns_of(parameter, sample)
    if not parameter.centred:
        return float(sample.K.backend.xp.mean(squared_lengths(X))) ** 0.5 or 1.0
    if is_sparse(X):
        return float(spread(X, None, 2)[0, 0]) or 1.0
    spreads = feature_spreads(X, sample.eps)
    # Nothing is known of a feature that is constant, so it is to have no say.
    idle = 1e6 * (1 + np.abs(on_host_in_double(X[0, :])))
    if not spreads.any():
        idle = 1 + 0 * idle if sample.sites == 1 else idle
    if not per_feature:
        return np.linalg.norm(spreads) or idle.max()
    return np.where(spreads > 0, np.count_nonzero(spreads) ** 0.5 * spreads, idle)


def closeness(parameter: Parameter, sample: Sample) -> float:
    """The usual distance to a nearest neighbour, as a share of the natural length."""
    X = columns_of(parameter, sample)
    if is_sparse(X) or sample.sites < 3:
        return 1 / 4
    Z = on_host_in_double(X[: min(_POINTS, sample.sites), :]) / natural_length(
        parameter, sample, True
    )
    Z, queries = Z - np.median(Z, axis=0), min(len(Z), 256)
    near = cpu.nearest(Z, Z[:queries], np.full(queries, len(Z)), 2)[:, 1]
    distances = np.linalg.norm(Z[near] - Z[:queries], axis=1)
    return float(np.median(distances[distances > 0])) if distances.any() else 1 / 16

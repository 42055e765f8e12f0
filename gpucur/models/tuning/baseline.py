"""A check of the tuned model against the plainest rival: the mean of a few nearest points."""

import warnings
from typing import Any

import numpy as np

from gpucur.backends import Array, backend_of, is_sparse
from gpucur.fused.conditional import gather
from gpucur.fused.nearest import cpu
from gpucur.kernels import Kernel
from gpucur.kernels.columns import used_columns
from gpucur.kernels.parameters import Parameter
from gpucur.models.tuning.evaluation import Groups, best_mean, solve
from gpucur.models.tuning.likelihood import Likelihood
from gpucur.models.tuning.sample import Readings
from gpucur.models.tuning.spreads import natural_length, on_host_in_double

#: The model is clearly worse if its mean squared error is this many times theirs.
_WORSE = 2.0
_NEIGHBOURS, _FEWEST_POINTS, _MOST_GROUPS = 3, 30, 16


def warn_if_beaten(likelihood: Likelihood, point: Any) -> None:
    """Both predict each point from the others in its group."""
    sample = likelihood.sample
    groups = likelihood.groups[-1]
    if sample.sites < _FEWEST_POINTS or is_sparse(groups.points):
        return
    if groups.y.ndim > 2:
        groups = Readings(*(X[: min(_MOST_GROUPS, X.shape[0]), ...] for X in groups))
    backend = sample.K.backend
    errors = on_host_in_double(backend.run(_left_out, *likelihood.arrays(point), groups))
    X, y, shifts = map(on_host_in_double, groups[:3])
    columns = used_columns(sample.K.bound, X.shape[-1])
    Z = X[..., columns] / natural_length(Parameter(columns=columns), sample, True)
    weights = np.minimum(sample.shift / shifts, 1)[..., None]
    ours, theirs = (
        np.sum(weights * x**2, axis=tuple(range(y.ndim - 1)))
        for x in (errors, y - _by_nearest(Z, y, weights))
    )
    # An error that is small beside the target itself is no failure.
    clear = (ours > _WORSE * theirs) & (
        ours > 0.01 * np.sum(weights * y**2, axis=tuple(range(y.ndim - 1)))
    )
    if clear.any():
        warnings.warn(
            "The tuned model predicts held-out points clearly worse than the mean of their nearest "
            "neighbours does. Pass another kernel, or wider bounds.",
            RuntimeWarning,
            stacklevel=6,
        )


def _left_out(kernel: Kernel, shift: Array, unit: Array, groups: Readings) -> Array:
    """A residual is the dual weight over the diagonal entry of the inverse."""
    solved = solve(kernel, shift, unit, Groups.of(groups))
    dual = solved.dual[..., :-1] - solved.dual[..., -1:] * best_mean([solved])
    return dual / backend_of(dual).diagonal(solved.inverse)[..., None]


def _by_nearest(Z: Array, y: Array, weights: Array) -> Array:
    size = Z.shape[-2]
    Z = Z - np.median(Z, axis=-2, keepdims=True)
    near = cpu.nearest(Z, Z, np.full(Z.shape[:-1], size), _NEIGHBOURS + 1)
    shares = gather(weights, near) * (near != np.arange(size)[:, None])[..., None]
    return (shares * gather(y, near)).sum(axis=-2) / shares.sum(axis=-2)

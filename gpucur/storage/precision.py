"""Noticing that a result has suffered from being loaded onto a device without double precision."""

import warnings
from typing import Any

import numpy as np

from gpucur.backends import Array, is_sparse, on_host
from gpucur.inputs.operands import from_host
from gpucur.kernel_matrices.landmarks import PointLandmarks
from gpucur.kernels.function import functions_in
from gpucur.models import Regression
from gpucur.results import Nystrom

_PROBES = 64
#: The share of a result's own variation by which it may change.
_ALLOWED = 1e-3


def warn_if_spoilt(single: Any, double: Any) -> None:
    """Compare what the two give, at a few of the landmarks if they have points."""
    with np.errstate(all="ignore"):
        pairs = zip(_outputs(single, double), _outputs(double, double), strict=True)
        if all(
            _is_close(np.asarray(on_host(found)), right, share)
            for (found, _), (right, share) in pairs
        ):
            return
    warnings.warn(
        "The file holds a result in double precision, which this library or device lacks, and in "
        "single precision its values are not right. Load it without like, set jax_enable_x64 "
        "in JAX, or compute it again in single precision.",
        RuntimeWarning,
        stacklevel=5,
    )


def _outputs(result: Any, double: Any) -> list[tuple[Array, float]]:
    """Each with the share by which it may change."""
    if isinstance(result, Regression):
        fit = result._fit
        points = _probes(double._fit.landmarks, result._backend)
        if points is None:
            return [(fit.coefficients, _ALLOWED), (fit.mixer, _ALLOWED)]
        noise = 0.0 if double.shift is None else float(np.min(double.shift))
        return [
            (result._posterior.mean(points), _ALLOWED),
            (result._posterior.variance(points) + noise, 0.1),
        ]
    found = [(X, _ALLOWED) for X in result._factors()]
    if (
        isinstance(result, Nystrom)
        and (points := _probes(double._landmarks, result._backend)) is not None
    ):
        found.append((result.transform(points), _ALLOWED))
    return found


def _probes(landmarks: Any, backend: Any) -> Array:
    if not isinstance(landmarks, PointLandmarks) or functions_in(landmarks.own.bound):
        return None
    X = landmarks.own.X[..., :_PROBES, :]
    return from_host(X.toarray() if is_sparse(X) else X, backend)


def _is_close(found: Array, right: Array, share: float) -> bool:
    size = np.abs(right).max()
    variation = np.abs(right - right.mean()).max() if share == _ALLOWED else size
    return bool(np.abs(found - right).max() <= share * variation + 1e-6 * size)

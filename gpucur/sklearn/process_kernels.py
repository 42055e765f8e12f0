"""The kernels of `sklearn.gaussian_process`, as gpucur's."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.gaussian_process import kernels as theirs

from gpucur import kernels
from gpucur.kernels.base import Combination
from gpucur.kernels.named import as_kernel

#: scikit-learn gives these to every parameter. They would tie the result to the data's units.
_DEFAULT_BOUNDS = 1e-5, 1e5
_NAMES = {"constant_value": "value", "periodicity": "period", "sigma_0": "value"}


class Translation(NamedTuple):
    kernel: kernels.Kernel
    #: From a `WhiteKernel`; None if there is none.
    shift: float | None
    #: As for `gpucur.tune`.
    fixed: list[str]
    bounds: dict[str, Any]


#: Our kernel; and for each of its single kernels in order, the bounds of parameters, or "fixed".
_Part = tuple[kernels.Kernel, list[dict[str, Any]]]


def translate(kernel: Any, features: int) -> Translation:
    """An estimator's `kernel`, for samples with this many features."""
    if not isinstance(kernel, theirs.Kernel):
        return Translation(as_kernel("matern" if kernel is None else kernel, {}), None, [], {})
    terms = _summands(kernel)
    noise = [term for term in terms if isinstance(term, theirs.WhiteKernel)]
    signal = [term for term in terms if not isinstance(term, theirs.WhiteKernel)] or noise
    ours, leaves = _join(operator.add, [_translate(term, features) for term in signal])
    limits = {
        prefix + name: limit
        for prefix, own in zip(_leaf_prefixes(ours), leaves, strict=True)
        for name, limit in own.items()
    } | _limits_of_noise(noise)
    fixed = [name for name, limit in limits.items() if isinstance(limit, str)]
    bounds = {name: limit for name, limit in limits.items() if name not in fixed}
    shift = float(sum(term.noise_level for term in noise))
    return Translation(ours, shift if shift or "shift" in fixed else None, fixed, bounds)


def _summands(kernel: Any) -> list[Any]:
    return (
        [*_summands(kernel.k1), *_summands(kernel.k2)] if type(kernel) is theirs.Sum else [kernel]
    )


def _leaf_prefixes(kernel: kernels.Kernel, prefix: str = "") -> list[str]:
    if not isinstance(kernel, Combination):
        return [prefix]
    return [x for i, term in enumerate(kernel.terms) for x in _leaf_prefixes(term, f"{prefix}{i}.")]


def _join(operation: Callable[[Any, Any], Any], parts: list[_Part]) -> _Part:
    kernel = functools.reduce(operation, (kernel for kernel, _ in parts))
    return kernel, [leaf for _, leaves in parts for leaf in leaves]


def _limits(kernel: Any) -> dict[str, Any]:
    """Of a kernel that has no terms."""
    return {
        _NAMES.get(x.name, x.name): "fixed" if x.fixed else x.bounds
        for x in kernel.hyperparameters
        if x.fixed or (x.bounds != _DEFAULT_BOUNDS).any()
    }


def _limits_of_noise(terms: list[Any]) -> dict[str, Any]:
    limits = [_limits(term).get("noise_level", np.array([[0, np.inf]])) for term in terms]
    if terms and all(isinstance(limit, str) for limit in limits):
        return {"shift": "fixed"}
    pairs = zip(terms, limits, strict=True)
    total = sum(term.noise_level if isinstance(limit, str) else limit for term, limit in pairs)
    return {"shift": total} if terms else {}


def _translate(kernel: Any, features: int) -> _Part:
    kind = type(kernel)
    if kind in (theirs.Sum, theirs.Product):
        parts = [_translate(part, features) for part in (kernel.k1, kernel.k2)]
        return _join(operator.add if kind is theirs.Sum else operator.mul, parts)
    if kind is theirs.Exponentiation and kernel.exponent in range(1, 9):
        return _join(operator.mul, [_translate(kernel.kernel, features)] * int(kernel.exponent))
    if kind is not theirs.DotProduct:
        return _translate_single(kernel, features), [_limits(kernel)]
    if not kernel.sigma_0:
        return kernels.Linear(), [{}]
    squared = {name: x if isinstance(x, str) else x**2 for name, x in _limits(kernel).items()}
    return kernels.Linear() + kernels.Constant(kernel.sigma_0**2), [{}, squared]


def _translate_single(kernel: Any, features: int) -> kernels.Kernel:
    kind = type(kernel)
    scale: Any = getattr(kernel, "length_scale", None)
    scale = scale[0] if np.size(scale) == np.ndim(scale) == 1 else scale
    if kind is theirs.ConstantKernel:
        return kernels.Constant(kernel.constant_value)
    if kind is theirs.RBF or (kind is theirs.Matern and kernel.nu == np.inf):
        return kernels.RBF(scale)
    if kind is theirs.Matern:
        return kernels.Matern(scale, kernel.nu)
    if kind is theirs.RationalQuadratic:
        return kernels.RationalQuadratic(scale, kernel.alpha)
    if kind is theirs.ExpSineSquared and features == 1:
        return kernels.Periodic(scale, kernel.periodicity)
    raise ValueError(
        f"gpucur has no kernel like {kernel!r} for {features} features. Pass one from "
        "gpucur.kernels. A WhiteKernel can only be added to the whole."
    )

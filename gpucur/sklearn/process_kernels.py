"""The kernels of `sklearn.gaussian_process`, as gpucur's."""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
from sklearn.gaussian_process import kernels as theirs

from gpucur import kernels
from gpucur.kernels.named import as_kernel
from gpucur.models.tuning.parameters import named_nodes


class Translation(NamedTuple):
    kernel: kernels.Kernel
    #: From a `WhiteKernel`; None if there is none.
    shift: float | None
    #: The names of the parameters whose bounds were "fixed".
    fixed: list[str]


def translate(kernel: Any, features: int) -> Translation:
    """An estimator's `kernel`, for samples with this many features."""
    if not isinstance(kernel, theirs.Kernel):
        return Translation(as_kernel("matern" if kernel is None else kernel, {}), None, [])
    terms = _summands(kernel)
    noise = [term for term in terms if isinstance(term, theirs.WhiteKernel)]
    ours = sum(
        _translate(term, features) for term in terms if not isinstance(term, theirs.WhiteKernel)
    )
    ours = ours or _translate(noise[0], features)
    fixed = [
        prefix + name for prefix, node in named_nodes(ours) for name in vars(node).get("_fixed", ())
    ]
    fixed += ["shift"] * bool(
        noise and all(term.hyperparameter_noise_level.fixed for term in noise)
    )
    return Translation(ours, sum(term.noise_level for term in noise) or None, fixed)


def _summands(kernel: Any) -> list[Any]:
    return (
        [*_summands(kernel.k1), *_summands(kernel.k2)] if type(kernel) is theirs.Sum else [kernel]
    )


def _translate(kernel: Any, features: int) -> Any:
    kind = type(kernel)
    if kind in (theirs.Sum, theirs.Product):
        parts = (_translate(part, features) for part in (kernel.k1, kernel.k2))
        return functools.reduce(operator.add if kind is theirs.Sum else operator.mul, parts)
    if kind is theirs.Exponentiation and kernel.exponent in range(1, 9):
        return functools.reduce(
            operator.mul, [_translate(kernel.kernel, features)] * int(kernel.exponent)
        )
    fixed = [x.name for x in kernel.hyperparameters if x.fixed]
    if kind is theirs.DotProduct:
        offset = (
            kernels.Constant(kernel.sigma_0**2)._with(_fixed=["value"] * bool(fixed))
            if kernel.sigma_0
            else 0
        )
        return kernels.Linear() + offset
    names = {"constant_value": "value", "periodicity": "period"}
    return _translate_single(kernel, features)._with(
        _fixed=[names.get(name, name) for name in fixed]
    )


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

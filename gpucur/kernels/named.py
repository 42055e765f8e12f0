"""The short ways to say which kernel: a name with keywords, or a callable."""

from typing import Any

from gpucur import arguments
from gpucur.kernels.base import Kernel
from gpucur.kernels.function import Function
from gpucur.kernels.products import Cosine, Linear, Polynomial
from gpucur.kernels.single import require_known
from gpucur.kernels.stationary import RBF, Laplacian, Matern

KERNELS: dict[str, Any] = {
    kind.name: kind for kind in (RBF, Laplacian, Matern, Polynomial, Linear, Cosine)
} | {"poly": Polynomial}


def as_kernel(kernel: Any, parameters: dict[str, Any]) -> Kernel:
    """From the public `kernel` argument and its parameters."""
    if isinstance(kernel, Kernel):
        return kernel.replace(parameters)
    if callable(kernel):
        return Function.of(kernel, parameters)
    kind = KERNELS[arguments.choice("kernel", kernel, KERNELS)]
    require_known(kind, parameters)
    made: Kernel = kind(**{key: value for key, value in parameters.items() if value is not None})
    return made

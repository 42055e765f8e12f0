"""Kernels: functions of two points, which say how alike they are. A kernel holds no points.

Add and multiply kernels, or scale one by a positive number, and pass the result to
`gpucur.KernelMatrix` as `kernel`.
"""

from gpucur.kernels.base import Kernel
from gpucur.kernels.custom import Custom
from gpucur.kernels.parameters import parameter
from gpucur.kernels.periodic import Periodic
from gpucur.kernels.products import Constant, Cosine, Linear, Polynomial
from gpucur.kernels.stationary import RBF, Laplacian, Matern, RationalQuadratic

__all__ = [
    "RBF",
    "Constant",
    "Cosine",
    "Custom",
    "Kernel",
    "Laplacian",
    "Linear",
    "Matern",
    "Periodic",
    "Polynomial",
    "RationalQuadratic",
    "parameter",
]

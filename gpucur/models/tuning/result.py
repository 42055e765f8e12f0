"""The result of `tune`."""

import math
from typing import Any, NamedTuple

from gpucur.kernels import Kernel


class _Triple(NamedTuple):
    kernel: Kernel
    shift: Any
    converged: bool


class Tuned(_Triple):
    """What `tune` learned, in the units of X and y. It unpacks into its first three attributes.

    Attributes
    ----------
    kernel : gpucur.kernels.Kernel
        Its parameters are floats and NumPy arrays, which suit points of any library.
    shift : float
        The variance of the noise. It is an array if one for each point was given.
    converged : bool
        Whether the search ended at an optimum of a finite likelihood.
    log_likelihood : float
        Of the data at these values, to compare two fits of the same data. Beyond 1500 distinct
        points, it is an estimate from groups of them.
    """

    log_likelihood: float = math.nan

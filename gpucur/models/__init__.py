"""What predicts: kernel regression and Gaussian processes, and the tuning of their kernels."""

from gpucur.models.regress import regress
from gpucur.models.regression import Regression

__all__ = ["Regression", "regress"]

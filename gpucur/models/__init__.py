"""What predicts: kernel regression and Gaussian processes, and the tuning of their kernels."""

from gpucur.models.regress import regress
from gpucur.models.result import Regression
from gpucur.models.tuning import Tuned, tune

__all__ = ["Regression", "Tuned", "regress", "tune"]

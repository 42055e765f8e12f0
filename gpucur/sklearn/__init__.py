"""Estimators for scikit-learn."""

from gpucur import extras

extras.require("sklearn", "sklearn", "gpucur.sklearn")

from gpucur.sklearn.classifier import GPClassifier  # noqa: E402
from gpucur.sklearn.gaussian_process import GPRegressor  # noqa: E402
from gpucur.sklearn.kernel_pca import KernelPCA  # noqa: E402
from gpucur.sklearn.kernel_ridge import KernelRidge  # noqa: E402
from gpucur.sklearn.nystroem import Nystroem  # noqa: E402
from gpucur.sklearn.selector import CURSelector  # noqa: E402

__all__ = ["CURSelector", "GPClassifier", "GPRegressor", "KernelPCA", "KernelRidge", "Nystroem"]

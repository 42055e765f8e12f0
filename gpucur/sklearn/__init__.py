"""Estimators for scikit-learn."""

from gpucur import extras

extras.require("sklearn", "sklearn", "gpucur.sklearn")

from gpucur.sklearn.nystroem import Nystroem  # noqa: E402
from gpucur.sklearn.selector import CURSelector  # noqa: E402

__all__ = ["CURSelector", "Nystroem"]

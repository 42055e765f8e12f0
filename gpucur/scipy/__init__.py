"""Modules that can take the place of SciPy's."""

from gpucur.scipy import interpolative

__all__ = ["interpolative"]

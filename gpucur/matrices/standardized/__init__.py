"""A matrix with its columns centred and scaled, in a form for each kind. None is made dense."""

from gpucur.matrices.standardized import sparse, tiled
from gpucur.matrices.standardized.blocks import Change, Moments, changed_columns, column_moments

__all__ = ["Change", "Moments", "changed_columns", "column_moments", "sparse", "tiled"]

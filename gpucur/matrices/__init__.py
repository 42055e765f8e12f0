"""One protocol over every kind of matrix, and the conversion of user input to it."""

from gpucur.matrices.dense import DenseMatrix
from gpucur.matrices.finite import nan_unless, require_finite
from gpucur.matrices.inputs import as_matrix
from gpucur.matrices.protocol import Matrix, SparseSketch

__all__ = ["DenseMatrix", "Matrix", "SparseSketch", "as_matrix", "nan_unless", "require_finite"]

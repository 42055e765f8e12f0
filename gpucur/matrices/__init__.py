"""One protocol over every kind of matrix."""

from gpucur.matrices.dense import DenseMatrix
from gpucur.matrices.finite import nan_unless, require_finite
from gpucur.matrices.protocol import Matrix

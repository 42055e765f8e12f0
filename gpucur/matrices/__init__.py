"""One protocol over every kind of matrix."""

from gpucur.matrices.dense import DenseMatrix
from gpucur.matrices.finite import checked_entries, entry_noise, nan_unless, require_finite
from gpucur.matrices.memory import fits, require_memory, whole
from gpucur.matrices.protocol import (
    Matrix,
    exact_norms,
    exactly,
    map_rows,
    mixed_rows,
    overridable,
    workers,
)
from gpucur.matrices.sparsity import around, mostly_zero, present, trimmed, within

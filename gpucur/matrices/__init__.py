"""One protocol over every kind of matrix."""

from gpucur.matrices.dense import DenseMatrix
from gpucur.matrices.finite import checked_entries, entry_noise, nan_unless, require_finite
from gpucur.matrices.memory import fits, require_memory, whole
from gpucur.matrices.optional import exact_norms, exactly
from gpucur.matrices.protocol import (
    Matrix,
    map_rows,
    mixed_rows,
    overridable,
    overrides,
    workers,
)
from gpucur.matrices.sparsity import around, mostly_zero, present, trimmed, within

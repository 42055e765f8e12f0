"""The matrix on which pivoting rules choose rows, once the columns are known."""

from gpucur.backends import Array, Random
from gpucur.linalg.singular import thin_svd
from gpucur.linalg.sketches import row_space_sketch
from gpucur.linalg.span import Span
from gpucur.matrices import Matrix


def row_targets(A: Matrix, columns: Span, count: int, random: Random) -> Array:
    """`count` vectors that the rows should interpolate, one a row.

    They are the chosen columns; for fewer rows, their leading combinations; and for more rows,
    the columns followed by random combinations of all of A's.
    """
    backend = A.backend
    if count == columns.count:
        return columns.vectors
    if count < columns.count:
        _, s, Vh = thin_svd(backend, columns.vectors).leading(count)
        return s[..., None] * Vh
    extra = row_space_sketch(A.T, count - columns.count, random)
    return backend.xp.concat([columns.vectors, extra], axis=-2)

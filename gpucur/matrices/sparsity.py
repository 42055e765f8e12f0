"""Leaving out the rows and columns that are zero: those of a sparse matrix, and padding."""

from typing import Any

from gpucur.backends import Array
from gpucur.matrices.frame import Frame
from gpucur.matrices.protocol import Matrix, overridable


@overridable
def mostly_zero(A: Matrix) -> bool:
    """Whether a few rows and columns are likely to leave most of the others untouched."""
    return False


@overridable
def trimmed(
    A: Matrix, counts: tuple[int, int], columns: Array = None, rows: Array = None
) -> Matrix:
    """Without empty columns and rows, if that saves work; `frame` tells where the rest were.

    At least `counts` of them stay, among them `columns` and `rows`.
    """
    return A


@overridable
def around(A: Matrix, columns: Array, rows: Array = None) -> Matrix:
    """Only as much as holds the entries of these columns and rows, if that saves work.

    Without `rows`, it is all the rows in which the columns have entries.
    """
    return A


@overridable
def within(A: Matrix, frame: Frame) -> tuple[Matrix, Frame, Any]:
    """A part that covers `frame`, where that lies in the part, and the norm of the rest."""
    return A, frame, 0.0


@overridable
def present(A: Matrix) -> Array | None:
    """Which rows are no padding; None if all."""
    return None

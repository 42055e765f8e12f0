"""A truncated LU factorisation that can gain and lose pivots, held on its non-zero support.

With pivot rows R, pivot columns C and their intersection W, the Schur complement is
`S = A - C inv(W) R`. The factors are kept in Gauss-Jordan form, as `inv(W) R`, `C inv(W)` and
`inv(W)`, from which a line of S, a new pivot and a removal each cost one thin update. S is never
formed. The steps depend on one another's values, so they run on the host, in double precision.
"""

from typing import Any, NamedTuple

import numpy as np

from gpucur.matrices import Matrix
from gpucur.matrices.optional import row_entries


class Line(NamedTuple):
    """A row or column of S, with the values at the slots of its side's support."""

    number: int
    values: Any


class Side:
    """`inv(W) R` for the rows of a matrix. The other side is the same for its transpose."""

    def __init__(self, A: Matrix, scale: float, capacity: int) -> None:
        self.A, self.scale, self.count = A, scale, 0
        self.dtype = np.complex128 if A.backend.is_complex(A.dtype) else np.float64
        #: The slot of each column met so far, and the column in each slot.
        self._slots, self._places = np.full(A.shape[-1], -1), np.empty(A.shape[-1], np.intp)
        self.width = 0
        self._buffer = np.zeros((capacity, 0), self.dtype)
        #: The slots of the pivot columns.
        self._pivots = np.zeros(capacity, np.intp)

    @property
    def places(self) -> Any:
        return self._places[: self.width]

    @property
    def pivots(self) -> Any:
        return self._places[self._pivots[: self.count]]

    @property
    def coefficients(self) -> Any:
        return self._buffer[: self.count, : self.width]

    def slot(self, place: int) -> int:
        return int(self._slots[place])

    def entries(self, number: int) -> Any:
        """A row of A over `scale`, on the support, which grows to hold it."""
        places, values = row_entries(self.A, number)
        new = places[self._slots[places] < 0]
        width = self.width + len(new)
        self._slots[new], self._places[self.width : width] = np.arange(self.width, width), new
        if width > self._buffer.shape[1]:
            grown = np.zeros((len(self._buffer), min(2 * width, len(self._slots))), self.dtype)
            grown[: self.count, : self.width] = self.coefficients
            self._buffer = grown
        self.width = width
        row = np.zeros(width, self.dtype)
        row[self._slots[places]] = values
        return row / self.scale

    def residual(self, number: int) -> Line:
        """A row of S."""
        row, pivots = self.entries(number), self._pivots[: self.count]
        known = row[pivots]
        used = _sparse_index(known)
        row -= known[used] @ self.coefficients[used]
        row[pivots] = 0
        return Line(number, row)

    def add(self, row: Line, pivot: int) -> None:
        slot = self.slot(pivot)
        new = np.zeros(self.width, self.dtype)
        new[: len(row.values)] = row.values / row.values[slot]
        subtract_outer(self.coefficients, self.coefficients[:, slot].copy(), new)
        self._buffer[self.count, : self.width], self._pivots[self.count] = new, slot
        self.count += 1

    def remove(self, position: int, multipliers: Any) -> None:
        """Drop one pivot; the last takes its position."""
        Z, last = self.coefficients, self.count - 1
        subtract_outer(Z, multipliers, Z[position].copy())
        Z[position], self._pivots[position] = Z[last], self._pivots[last]
        self.count = last

    def refactor(self, rows: Any) -> Any:
        """Compute the coefficients anew from A's `rows`, and return W."""
        R = np.array([self.entries(row) for row in rows])
        W = R[:, self._pivots[: self.count]]
        self.coefficients[:] = np.linalg.solve(W, R)
        return W


class TruncatedLU:
    """The pivots, and `sketch = omega @ S` for a fixed `omega` of few rows."""

    def __init__(self, A: Matrix, capacity: int, omega: Any) -> None:
        backend = A.backend
        scale = float(backend.xp.max(A.row_norms())) or 1.0
        #: `across` holds rows of S and the pivot columns; `down`, columns of S and the pivot rows.
        self.across, self.down = Side(A, scale, capacity + 1), Side(A.T, scale, capacity + 1)
        self._inverse = np.zeros((capacity + 1, capacity + 1), self.across.dtype)
        self._omega = backend.to_host(omega).T
        #: Transposed: one row for each column of S.
        self.sketch = np.array(
            backend.to_host(A.premultiply(omega)).T, self.across.dtype, order="F"
        )
        self.sketch /= scale
        first = np.vecdot(self.sketch, self.sketch).real
        #: Estimates of the squared norms of S's columns. Dividing out the sketch's error on A's own
        #: columns leaves none on those that no pivot has touched.
        self.energies = (backend.to_host(A.T.row_norms()).astype(float) / scale) ** 2
        self._calibration = self.energies / np.where(first > 0, first, 1)

    @property
    def count(self) -> int:
        return self.across.count

    @property
    def inverse(self) -> Any:
        """`inv(W)`."""
        return self._inverse[: self.count, : self.count]

    def add(self, row: Line, column: Line) -> None:
        """Pivot where these lines of S meet."""
        count, (alpha, z, x) = self.count, self._border(row, column)
        self._inverse[count], self._inverse[:, count] = 0, 0
        subtract_outer(self._inverse[: count + 1, : count + 1], z, -x / alpha)
        self._update_sketch(column.values, row.values / alpha)
        self.across.add(row, column.number)
        self.down.add(column, row.number)

    def enlarged_inverse(self, row: Line, column: Line) -> Any:
        """What `inverse` would be after `add`, times the pivot."""
        count, (alpha, z, x) = self.count, self._border(row, column)
        scaled = np.zeros((count + 1, count + 1), self.across.dtype)
        scaled[:count, :count] = alpha * self.inverse
        subtract_outer(scaled, z, -x)
        return scaled

    def remove(self, row: int, column: int) -> None:
        """Drop the pivot row and the pivot column at these positions."""
        V, last = self.inverse, self.count - 1
        beta, for_rows, for_columns = V[column, row], V[column].copy(), V[:, row].copy()
        self._update_sketch(self.down.coefficients[row], -self.across.coefficients[column] / beta)
        self.across.remove(column, for_columns / beta)
        self.down.remove(row, for_rows / beta)
        subtract_outer(V, for_columns / beta, for_rows)
        V[column] = V[last]
        V[:, row] = V[:, last]

    def refactor(self) -> None:
        """Clear the rounding errors that many updates leave in the factors."""
        self.down.refactor(self.across.pivots)
        self.inverse[:] = np.linalg.inv(self.across.refactor(self.down.pivots))

    def _border(self, row: Line, column: Line) -> tuple[Any, Any, Any]:
        """The pivot alpha, and z and x such that it adds `outer(z, x) / alpha` to the inverse."""
        across, down = self.across.slot(column.number), self.down.slot(row.number)
        z, x = self.across.coefficients[:, across], self.down.coefficients[:, down]
        return row.values[across], np.append(z, -1), np.append(x, -1)

    def _update_sketch(self, column: Any, row: Any) -> None:
        """For `S -= outer(column, row)`."""
        rows, columns = np.flatnonzero(column), np.flatnonzero(row)
        places = self.across.places[columns]
        image = column[rows] @ self._omega[self.down.places[rows]]
        if 3 * len(places) > len(self.sketch):
            whole = np.zeros(len(self.sketch), row.dtype)
            whole[places], places = row[columns], slice(None)
            subtract_outer(self.sketch.T, image, whole)
        else:
            self.sketch[places] -= row[columns, None] * image
        changed = self.sketch[places]
        squares = np.einsum("ij,ij->i", changed.conj(), changed).real
        self.energies[places] = squares * self._calibration[places]


def subtract_outer(X: Any, left: Any, right: Any) -> None:
    """`X -= outer(left, right)`, touching only the rows that change."""
    rows = np.flatnonzero(left)
    step = max(1, 2**15 // len(right))  # The temporary stays in the cache.
    for start in range(0, len(rows), step):
        some = rows[start : start + step]
        X[slice(start, start + step) if len(rows) == len(X) else some] -= left[some, None] * right


def _sparse_index(values: Any) -> Any:
    """The non-zero places; all of them if a gather would not pay."""
    places = np.flatnonzero(values)
    return places if 3 * len(places) < len(values) else slice(None)

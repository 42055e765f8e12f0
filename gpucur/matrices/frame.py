"""How the rows and columns that are computed with sit in the matrix that the user passed."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpucur.backends import Array, backend_of


def same_order(labels: Any, others: Any) -> bool:
    if hasattr(labels, "equals") and hasattr(others, "equals"):
        return bool(labels.equals(others))
    return list(labels) == list(others)


@dataclass(frozen=True, eq=False)
class Axis:
    """The rows, or the columns. By default they are all there and have no labels."""

    #: The ascending places of those that are there, on the host. The others are zero.
    places: Any = None
    #: How many the user's matrix has, if `places` is set.
    size: int | None = None
    #: Of all the user's: a pandas index, or a NumPy array of names.
    labels: Any = None

    def __hash__(self) -> int:
        return hash(self.size)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Axis) or (self.labels is None) != (other.labels is None):
            return False
        same_labels = self.labels is other.labels or same_order(self.labels, other.labels)
        return same_labels and self.size == other.size and np.array_equal(self.places, other.places)

    def narrowed(self, places: Any, size: int) -> "Axis":
        """Only those at `places`, of the `size` that are there now."""
        if len(places) == size:
            return self
        if self.places is None:
            return replace(self, places=places, size=size)
        return replace(self, places=self.places[places])

    def outer(self, indices: Array) -> Array:
        """The user's indices for these."""
        if self.places is None:
            return indices
        backend = backend_of(indices)
        return backend.take(backend.asarray(self.places, indices.dtype), indices)

    def inner(self, indices: Array) -> Array:
        """The inverse of `outer`."""
        if self.places is None:
            return indices
        backend = backend_of(indices)
        return backend.asarray(
            np.searchsorted(self.places, backend.to_host(indices)), indices.dtype
        )

    def gather(self, X: Array, axis: int) -> Array:
        """The part of `X` that is there."""
        if self.places is None:
            return X
        backend = backend_of(X)
        return backend.xp.take(X, backend.asarray(self.places), axis=axis % X.ndim)

    def scatter(self, X: Array, axis: int) -> Array:
        """`X`, with zeros for what is not there."""
        if self.places is None:
            return X
        backend, axis = backend_of(X), axis % X.ndim
        zero = backend.zeros((*X.shape[:axis], 1, *X.shape[axis + 1 :]), X.dtype)
        padded = backend.xp.concat([X, zero], axis=axis)
        return backend.xp.take(padded, backend.asarray(self._slots), axis=axis)

    def named(self, indices: Array) -> Any:
        """The labels at the user's `indices`; None if there are no labels."""
        if self.labels is None:
            return None
        places = np.asarray(backend_of(indices).to_host(indices))
        return (self.labels if places.ndim == 1 else np.asarray(self.labels))[places]

    @functools.cached_property
    def _slots(self) -> Any:
        slots = np.full(self.size or 0, len(self.places))
        slots[self.places] = np.arange(len(self.places))
        return slots


_ALL = Axis()


@dataclass(frozen=True)
class Frame:
    """Both axes, and the form in which the user gets the matrix's own entries back."""

    rows: Axis = _ALL
    columns: Axis = _ALL
    #: The CSR class of a sparse matrix.
    sparse: Any = None
    #: Whether it had labels but was no pandas table, so that its entries come back as arrays.
    plain: bool = False
    #: The eps of the dtype that it came in, if that was coarser than the one computed with.
    rounding: float = 0.0

    @property
    def T(self) -> "Frame":
        if self.rows is self.columns:
            return self
        return replace(self, rows=self.columns, columns=self.rows)

    def shape(self, inner: tuple[int, ...]) -> tuple[int, ...]:
        """The user's shape, for that of what is there."""
        return (*inner[:-2], self.rows.size or inner[-2], self.columns.size or inner[-1])

    def chosen(self, axis: str, indices: Array) -> Any:
        """The labels of these "rows" or "columns". A labelled matrix numbers a side without any."""
        labels = getattr(self, axis).named(indices)
        numbered = labels is None and self.plain
        return np.array(backend_of(indices).to_host(indices)) if numbered else labels

    def own_columns(self, C: Array, indices: Array) -> Any:
        """Columns of the matrix as the user passed it: dense, sparse or labelled."""
        return self._in_users_form(C, self.rows, Axis(labels=self.columns.named(indices)))

    def own_rows(self, R: Array, indices: Array) -> Any:
        """Like `own_columns`."""
        return self._in_users_form(R, Axis(labels=self.rows.named(indices)), self.columns)

    def _in_users_form(self, X: Array, rows: Axis, columns: Axis) -> Any:
        if self.sparse is None:
            X = columns.scatter(rows.scatter(X, -2), -1)
        else:
            i, j = backend_of(X).xp.nonzero(X)
            entries = X[i, j], (rows.outer(i), columns.outer(j))
            X = self.sparse(entries, shape=Frame(rows, columns).shape(X.shape))
        if self.plain or rows.labels is None or not (self.sparse or isinstance(X, np.ndarray)):
            return X
        import pandas

        if self.sparse is None:
            return pandas.DataFrame(X, index=rows.labels, columns=columns.labels)
        X = X.tocsc()
        arrays = (pandas.arrays.SparseArray.from_spmatrix(X[:, [j]]) for j in range(X.shape[1]))
        frame = pandas.DataFrame(dict(enumerate(arrays)))
        return frame.set_axis(rows.labels, axis=0).set_axis(columns.labels, axis=1)


WHOLE = Frame()

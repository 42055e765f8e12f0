"""Spectrum-revealing pivoting (Chen, Gu, Zhang, Zhang and Yu, 2020; Ekenta, 2021)."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from gpucur import arguments
from gpucur.backends import Array, Random, progress
from gpucur.linalg.span import Picks, Span
from gpucur.matrices import DenseMatrix, Matrix, require_memory
from gpucur.selection.maxvol import MaxVol
from gpucur.selection.protocol import Selector
from gpucur.selection.spectrum_revealing.pivoting import RULES, Pivoting, Sketched
from gpucur.selection.spectrum_revealing.truncated_lu import TruncatedLU

#: Each swap multiplies the volume by `factor`, so only rounding can reach this limit.
_MOST_SWAPS_PER_PIVOT = 30
_SWAPS_PER_REFACTORING = 200


@dataclass(frozen=True)
class SpectrumRevealing(Selector):
    """The pivots of a truncated LU factorisation, improved by swaps that raise its volume.

    On a sparse matrix it costs one thin sketch, and then work only where the chosen rows and
    columns have entries. Its steps run on the host, so it cannot run under `jit`. The method is
    that of Chen, Gu, Zhang, Zhang and Yu (2020), as made sparse by Ekenta (2021).

    Parameters
    ----------
    pivoting : {"sketched", "complete", "rook"}
        How the factorisation finds a pivot. "complete" is slow on dense input, and "rook" leaves
        most of the work to the swaps.
    factor : float
        Above 1. A swap is made if it multiplies the determinant of the intersection by this much.
        Infinity turns the swaps off.
    threshold : float
        For "complete" and "rook": entries within this share of the largest count as a tie, which
        goes to the one that causes least fill.
    sketch_size : int
        Rows in the sketch of the Schur complement.

    Examples
    --------
    >>> import gpucur, scipy.sparse
    >>> A = scipy.sparse.diags_array([1.0, 9.0, 2.0, 7.0])
    >>> f = gpucur.cur(A, 2, method=gpucur.SpectrumRevealing("complete"), rng=0)
    >>> f.col_indices, f.swaps
    (array([1, 3]), 0)
    """

    pivoting: Literal["sketched", "complete", "rook"] = "sketched"
    factor: float = 2.0
    threshold: float = 0.9
    sketch_size: int = 20

    name = "spectrum_revealing"
    stays_sparse = True
    may_rescale = True

    def __post_init__(self) -> None:
        arguments.choice("pivoting", self.pivoting, RULES)
        arguments.integer("sketch_size", self.sketch_size)
        if self.factor != math.inf:
            arguments.real("factor", self.factor, low=1)
        if self.threshold != 1:
            arguments.real("threshold", self.threshold, low=0, high=1)

    def columns(self, A: Matrix, count: int, random: Random) -> Picks:
        return self.both(A, count, count, random)[0]

    def rows(self, A: Matrix, columns: Span, count: int, random: Random) -> Array:
        # With the columns fixed, only rows can be swapped.
        return MaxVol(min(self.factor, 1e30)).rows(A, columns, count, random)

    def both(self, A: Matrix, n_cols: int, n_rows: int, random: Random) -> tuple[Picks, Picks]:
        backend, batch = A.backend, A.shape[:-2]
        if backend.is_traced(A.norm()):
            raise ValueError(
                "spectrum_revealing looks at values as it goes, which jit and vmap do not allow. "
                "Call it outside them, or pass method='maxvol' or 'greedy'."
            )
        count = max(n_cols, n_rows)
        require_memory(A, 4 * count**2, f"A factorisation of rank {count}")
        whole: Array = A.to_dense() if batch else None
        items = (DenseMatrix(whole[(*i, ...)]) if batch else A for i in np.ndindex(*batch))
        *sides, swaps = zip(
            *(self._one(item, n_cols, n_rows, random) for item in items), strict=True
        )
        index = backend.default_dtype("indexing")
        columns, rows = (
            Picks(backend.asarray(np.reshape(side, (*batch, -1)), index), swaps=sum(swaps))
            for side in sides
        )
        return columns, rows

    def _one(self, A: Matrix, n_cols: int, n_rows: int, random: Random) -> tuple[Any, Any, int]:
        shape = (self.sketch_size, A.shape[-2])
        omega = A.backend.cast(random.normal(shape, A.backend.real_dtype(A.dtype)), A.dtype)
        lu, count = TruncatedLU(A, max(n_cols, n_rows), omega), min(n_cols, n_rows)
        eliminate(RULES[self.pivoting](lu, self.threshold), count)
        search = Sketched(lu, self.threshold)
        # A rook's pivots can be poor enough to hide part of the rank, which a sketch then shows.
        eliminate(search, count)
        swaps = reveal(search, self.factor)
        eliminate(search, max(n_cols, n_rows))
        return _pad_indices(lu.across.pivots, n_cols), _pad_indices(lu.down.pivots, n_rows), swaps


def eliminate(rule: Pivoting, count: int) -> None:
    """Add pivots until there are `count`, or nothing but rounding error is left."""
    lu = rule.lu
    with progress.claimed(count - lu.count, "pivots") as bar:
        while lu.count < count and (pivot := rule.search()):
            lu.add(*pivot)
            if bar is not None:
                bar.update()


def swap(search: Pivoting, factor: float) -> float | None:
    """Make one swap and return `|alpha beta|`, the gain in volume; None if it is below `factor`."""
    lu = search.lu
    if (pivot := search.search()) is None:
        return None
    gains = np.abs(lu.enlarged_inverse(*pivot))
    column, row = np.unravel_index(np.argmax(gains), gains.shape)
    if not gains[column, row] >= factor:
        return None
    lu.add(*pivot)
    lu.remove(int(row), int(column))
    return float(gains[column, row])


def reveal(search: Pivoting, factor: float) -> int:
    """Swap until none is worth `factor`, and return how many were made."""
    lu, swaps, gained = search.lu, 0, 1.0
    while swaps < _MOST_SWAPS_PER_PIVOT * lu.count and (gain := swap(search, factor)):
        swaps, gained = swaps + 1, gained * gain ** (gain > 1e4)
        # A large gain means that W was nearly singular, and its inverse lost that many digits.
        if swaps % _SWAPS_PER_REFACTORING == 0 or gained > 1e8:
            lu.refactor()
            gained = 1.0
    return swaps


def _pad_indices(pivots: Any, count: int) -> Any:
    return np.concatenate([pivots, np.setdiff1d(np.arange(count), pivots)])[:count]

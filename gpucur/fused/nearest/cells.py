"""An approximate search in many directions: an inverted file (Sivic and Zisserman, 2003).

The points are put in cells around centres from k-means. A query measures only those in the cells
whose centres are nearest to it. Cells are cut into pages of one length, so that all queries that
open a page are measured against it by one product.
"""

import numpy as np

from gpucur.backends import NUMPY, Array

_PAGE, _POINTS_PER_CELL, _MOST_CELLS = 64, 160, 8192
#: A block of queries holds so many.
_DISTANCES = 2**23


class Cells:
    def __init__(self, P: Array, candidates: int) -> None:
        """About so many `candidates` are measured for each query."""
        P = np.asarray(P, float)
        self.candidates = candidates
        self.centres = _k_means(P, min(len(P) // _POINTS_PER_CELL, _MOST_CELLS))
        cells = _nearest_centre(P, self.centres)
        sizes = np.bincount(cells, minlength=len(self.centres))
        self.centres = self.centres[sizes > 0]
        sizes = sizes[sizes > 0]
        #: For each cell, how many pages it has, and its first.
        self.lengths = -(-sizes // _PAGE)
        self.starts = np.cumsum(self.lengths) - self.lengths
        slots = np.arange(len(P)) + np.repeat(self.starts * _PAGE - np.cumsum(sizes) + sizes, sizes)
        #: Each page's points, with a place beyond every limit for padding.
        self.places = np.full((self.lengths.sum(), _PAGE), len(P))
        self.places.flat[slots] = np.argsort(cells, kind="stable")
        self.pages = _lifted(P).take(self.places, axis=0, mode="clip").mT.copy()

    def search(self, Q: Array, limits: Array, count: int) -> Array:
        Q = np.asarray(Q, float)
        # Queries that follow each other in space open the same pages.
        order = np.argsort(_nearest_centre(Q, self.centres), kind="stable")

        def write(start: int, length: int, out: Array) -> Array:
            some = order[start : start + length]
            out[some] = self._search(Q[some], limits[some], count)
            return out

        size = _DISTANCES // self.candidates
        return NUMPY.parallel.fill_blocks(write, len(Q), size, np.empty((len(Q), count), np.intp))

    def _search(self, Q: Array, limits: Array, count: int) -> Array:
        opened = self._pages_for(Q, min(max(self.candidates, 8 * count) // _PAGE, len(self.places)))
        queries = np.c_[Q, np.ones(len(Q))]
        own = np.einsum("ij,ij->i", Q, Q)[:, None] / 2
        distances = np.empty((opened.size, _PAGE), np.float32)
        order = np.argsort(opened, axis=None, kind="stable")
        pages, starts = np.unique(opened.flat[order], return_index=True)
        for page, slots in zip(pages, np.split(order, starts[1:]), strict=True):
            rows = slots // opened.shape[1]
            tile = queries[rows] @ self.pages[page]
            tile += own[rows]
            tile[self.places[page] >= limits[rows, None]] = np.inf
            distances[slots] = tile
        distances = distances.reshape(len(Q), -1)
        best = np.argpartition(distances, count - 1, axis=1)[:, :count]
        best = np.take_along_axis(best, np.take_along_axis(distances, best, 1).argsort(axis=1), 1)
        found = self.places[np.take_along_axis(opened, best // _PAGE, 1), best % _PAGE]
        return np.where(found < limits[:, None], found, -1)

    def _pages_for(self, Q: Array, count: int) -> Array:
        """For each query, the first `count` pages of its nearest cells."""
        distances = _half_squares(Q, self.centres)
        some = min(count, distances.shape[1])
        cells = np.argpartition(distances, some - 1, axis=1)[:, :some]
        cells = np.take_along_axis(
            cells, np.take_along_axis(distances, cells, 1).argsort(axis=1), 1
        )
        before = np.cumsum(self.lengths[cells], axis=1) - self.lengths[cells]
        used = np.clip(count - before, 0, self.lengths[cells]).ravel()
        firsts = np.repeat((self.starts[cells] - before).ravel(), used)
        return firsts.reshape(len(Q), count) + np.arange(count)


def _lifted(P: Array) -> Array:
    """Rows whose product with `[q, 1]` is half the squared distance, less half of `|q|^2`."""
    return np.c_[-P, np.einsum("ij,ij->i", P, P) / 2]


def _half_squares(Q: Array, P: Array) -> Array:
    return np.c_[Q, np.ones(len(Q))] @ _lifted(P).T


def _nearest_centre(P: Array, centres: Array) -> Array:
    def block(start: int, length: int) -> Array:
        return _half_squares(P[start : start + length], centres).argmin(axis=1)

    return NUMPY.parallel.map_blocks(block, len(P), max(2**19 // len(centres), 256))


def _k_means(P: Array, count: int) -> Array:
    """A few of Lloyd's steps, on a sample. The points come in a random order."""
    from scipy.sparse import csr_array

    centres = P[:count].copy()
    sample = P[: 40 * count]
    for _ in range(4):
        cells = _nearest_centre(sample, centres)
        members = csr_array(
            (np.ones(len(sample)), (cells, np.arange(len(sample)))), (count, len(sample))
        )
        sizes = np.bincount(cells, minlength=count)[:, None]
        centres = np.where(sizes > 0, members @ sample / np.maximum(sizes, 1), centres)
    return centres

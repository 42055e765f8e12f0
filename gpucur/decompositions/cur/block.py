"""Block CUR."""

from dataclasses import dataclass, replace
from typing import Literal

from gpucur import arguments
from gpucur.backends import Array, Random, backend_of, entry_point
from gpucur.backends.progress import shown
from gpucur.decompositions.cur.cores import assemble_locally, nan_where_invalid, require_room
from gpucur.fused import squared_norms
from gpucur.inputs import as_matrix
from gpucur.inputs.indices import column_indices, in_range
from gpucur.linalg.blocks import Blocks
from gpucur.linalg.converged import converged_svd
from gpucur.linalg.functions import AXES, checked_rank, require_svd_room
from gpucur.linalg.randomized import column_leverage
from gpucur.linalg.sampling import chances, draw, unbiased_scales
from gpucur.linalg.singular import SVD
from gpucur.linalg.span import Picks, Span
from gpucur.matrices import DenseMatrix, Matrix, checked_entries, require_finite
from gpucur.results import CUR
from gpucur.results.decomposition import with_units
from gpucur.selection.greedy.blocks import greedy_blocks
from gpucur.selection.indices import requested_count
from gpucur.selection.uniform import Uniform
from gpucur.typing import ArrayLike, AxisName, MatrixLike, Rng


@entry_point
def block_cur(
    A: MatrixLike,
    rank: int,
    *,
    n_blocks: int,
    n_rows: int | None = None,
    block_size: int | None = None,
    blocks: ArrayLike | None = None,
    axis: AxisName = "columns",
    row_indices: ArrayLike | None = None,
    method: Literal["leverage", "greedy", "exact"] = "leverage",
    core: Literal["intersection", "truncated", "projection"] = "intersection",
    replace: bool = False,
    trials: int = 1,
    rng: Rng = None,
    progress: bool = False,
) -> CUR:
    """A CUR decomposition whose columns come in whole blocks, chosen from a sample of the rows.

    By default it reads only those rows and blocks, once, so the other entries may be missing. With
    r rows and c columns, the cost is O(n r^2 + m c^2). The method is that of Oswal, Jain, Xu and
    Eriksson (2018).

    Parameters
    ----------
    A : matrix, shape (..., m, n)
    rank : int
        The target rank.
    n_blocks : int
        How many blocks to keep.
    n_rows : int, optional
        How many rows to draw, uniformly; by default `2 * rank`. The intersection core is at its
        worst when that is close to the number of columns kept.
    block_size : int, optional
        Blocks are runs of this many columns; the last may be shorter.
    blocks : sequence, optional
        Instead, the sizes of consecutive blocks, or a list of indices for each. With neither, the
        blocks are the chunks of a Dask, HDF5 or Zarr array. `jit` and batches need equal blocks.
    axis : {"columns", "rows"}
        With "rows", the blocks are of rows, and `n_rows` and `row_indices` stand for columns.
    row_indices : sequence of int, optional
        The rows to keep, in place of a draw.
    method : {"leverage", "greedy", "exact"}
        "leverage" draws blocks by their leverage in the rows. "greedy" picks those that add most
        volume, and is deterministic. "exact" reads all of `A` for its own scores: it draws the rows
        by them (the paper's Corollary 1), or the blocks if the rows are given.
    core : {"intersection", "truncated", "projection"}
        "intersection" inverts the scaled intersection W, and "truncated" its best part of rank
        `rank`. "projection" is more accurate, for one pass over all of `A`.
    replace : bool
        Draw blocks with replacement, as the theory does. Indices may then repeat.
    trials : int
        Keep the best of this many draws. Each then takes a pass over all of `A`.
    rng : None, int, numpy.random.Generator or JAX key
    progress : bool
        Show a progress bar.

    Returns
    -------
    CUR
        Its `blocks` holds the numbers of the chosen blocks.

    Examples
    --------
    >>> import gpucur, numpy as np
    >>> A = np.outer(np.arange(1.0, 21), np.arange(12) // 8)
    >>> f = gpucur.block_cur(A, 1, n_blocks=1, block_size=4, rng=0)
    >>> f.blocks, f.col_indices, bool(f.error(A) < 1e-12)
    (array([2]), array([ 8,  9, 10, 11]), True)
    """
    matrix = as_matrix(A, missing=True)
    backend = matrix.backend
    by_columns = arguments.choice("axis", axis, AXES) == "columns"
    oriented = matrix if by_columns else matrix.T
    method = arguments.choice("method", method, ("leverage", "greedy", "exact"))
    core = arguments.choice("core", core, ("intersection", "truncated", "projection"))
    rank = checked_rank(matrix, rank)
    trials = arguments.integer("trials", trials)
    if arguments.flag("replace", replace) and method == "greedy":
        raise ValueError(
            "method='greedy' draws nothing, so it has no use for replace. Leave it out."
        )
    partition = Blocks.of(oriented, block_size, blocks)
    m = oriented.shape[-2]
    most = None if replace else partition.count
    n_blocks = arguments.integer("n_blocks", n_blocks, high=most, limit="the number of blocks")
    n_rows = requested_count("n_rows", n_rows, 0, rank, m)
    if row_indices is not None:
        row_indices = column_indices(oriented.T, row_indices, "row_indices")
        given = row_indices.shape[-1]
        if n_rows not in (None, given) or given < rank:
            raise ValueError(
                f"{given} row_indices were given. Pass at least rank of them, and leave n_rows out."
            )
        n_rows = given
    n_rows = n_rows or min(2 * rank, m)
    require_room(oriented, n_blocks * partition.table.shape[-1], n_rows)
    if method == "exact":
        require_svd_room(oriented, 2 * rank + 30)
    random = backend.random(0 if rng is None and method == "greedy" else rng)
    with shown(progress, "block_cur"):
        valid = True if row_indices is None else in_range(oriented.T, row_indices)
        svd = None
        if method == "exact" or core == "projection":
            valid = valid & checked_entries(oriented)
            svd = converged_svd(backend.constant(oriented), rank) if method == "exact" else None
        task = _Task(
            oriented, partition, row_indices, svd, rank, n_rows, n_blocks, method, core, replace
        )
        result, read = task.built(*task.best(trials, random))
    result = nan_where_invalid(result, valid & read)
    return with_units(result if by_columns else result._transposed(), A)


@dataclass(frozen=True)
class _Task:
    """The checked arguments, for blocks of columns."""

    A: Matrix
    blocks: Blocks
    row_indices: Array | None
    svd: SVD | None
    rank: int
    n_rows: int
    n_blocks: int
    method: str
    core: str
    replacing: bool

    def best(self, trials: int, random: Random) -> tuple[Picks, Picks]:
        """The rows and blocks with the least error, for each batch item."""
        xp = self.A.backend.xp
        best = self.drawn(random.branch(0))
        least = self._error(best) if trials > 1 else None
        for trial in range(1, trials):
            other = self.drawn(random.branch(trial))
            error = self._error(other)
            better = (error < least)[..., None]
            least = xp.minimum(error, least)
            best = _either(better, other[0], best[0]), _either(better, other[1], best[1])
        return best

    def drawn(self, random: Random) -> tuple[Picks, Picks]:
        backend = self.A.backend
        rows = _read(self.A.T, self._rows(random.branch(0)))
        if self.method == "greedy":
            return rows, backend.run(
                greedy_blocks, rows, self.blocks, rank=self.rank, count=self.n_blocks
            )
        if self.svd is not None and self.row_indices is not None:
            scores = column_leverage(backend, self.svd)
        else:
            scores = squared_norms(rows.projector(), -2)
        options = {"count": self.n_blocks, "replace": self.replacing}
        return rows, backend.run(Blocks.drawn, self.blocks, scores, random.branch(1), **options)

    def built(self, rows: Picks, chosen: Picks) -> tuple[CUR, Array]:
        """The result, and whether what it holds is finite."""
        columns = _read(self.A, self.blocks.columns(chosen))
        options = {"method": f"block_{self.method}", "core": self.core, "rank": self.rank}
        result = self.A.backend.run(assemble_locally, self.A, columns, rows, **options)
        finite = _finite(result._C) & _finite(result._R)
        return replace(result, blocks=chosen.indices), finite

    def _rows(self, random: Random) -> Picks:
        backend = self.A.backend
        if self.row_indices is not None:
            return Picks(self.row_indices)
        if self.svd is None:
            return Picks(Uniform().columns(self.A.T, self.n_rows, random))
        p = chances(backend, column_leverage(backend, self.svd.transposed()))
        indices = draw(backend, p, self.n_rows, random)
        return Picks(indices, scales=unbiased_scales(backend, p, indices))

    def _error(self, picks: tuple[Picks, Picks]) -> Array:
        backend = self.A.backend
        return backend.constant(self.built(*picks)[0]).error(backend.constant(self.A))


def _read(A: Matrix, picks: Picks) -> Span:
    """The span of these columns, which are checked before anything is computed from them."""
    vectors = A.backend.constant(A).T.rows(picks.indices)
    _finite(vectors)
    return A.backend.run(Picks.spanned, picks, vectors)


def _finite(X: Array) -> Array:
    return require_finite(DenseMatrix(X).norm(), "The sampled part of A")


def _either(condition: Array, first: Picks, second: Picks) -> Picks:
    where = backend_of(condition).xp.where
    scales = None if first.scales is None else where(condition, first.scales, second.scales)
    return Picks(where(condition, first.indices, second.indices), scales=scales)

"""Trials that grow one cross. Random rows and columns that it never sees estimate their errors."""

from collections.abc import Callable, Iterator

from gpucur.backends import Array, Random
from gpucur.decompositions.tolerance.search import Result, Trial, sizes_from
from gpucur.fused import as_divisor
from gpucur.linalg.sweep.goal import Goal
from gpucur.matrices import DenseMatrix, Matrix, require_memory
from gpucur.selection.cross import ROWS_PER_COLUMN, Crossed, read_cross, read_rows, widened
from gpucur.selection.uniform import Uniform

#: In eps, the estimate of an error that is all rounding.
CROSS_ROUNDING = 60
_FIRST_RANK = 8
_FEWEST_PROBES = 64
#: A sample mostly misses the few rows that err most, so its error counts this many times.
_MARGIN = 2


def crosses(
    A: Matrix, goal: Goal, random: Random, build: Callable[[Crossed], Result]
) -> Iterator[Trial[Result]]:
    """Of a constant A. `build` makes the result."""
    backend = A.backend
    m, n = A.shape[-2:]
    down, across = _Probes(A, random), _Probes(A.T, random)
    cross = None
    for rank in sizes_from(goal.limit if goal.traced else _FIRST_RANK, goal.limit, 0.5):
        counts = {"n_cols": rank, "n_rows": min(ROWS_PER_COLUMN * rank, m)}
        require_memory(A, 3 * (m * rank + n * counts["n_rows"]), f"A cross of rank {rank}")
        if cross is None:
            cross = backend.run(read_cross, A, random, **counts)
        else:
            cross = backend.run(widened, A, cross, random.branch(rank), **counts)
        result = build(cross)
        left, right = backend.constant(result._two_factors())
        left = result._frame.rows.scatter(left, -2)
        right = result._frame.columns.scatter(right, -1)
        errors, sizes = zip(down.norms(left, right), across.norms(right.mT, left.mT), strict=True)
        error = backend.xp.maximum(*errors) / as_divisor(backend.xp.minimum(*sizes))
        yield Trial.whole(result, _MARGIN * error)


class _Probes:
    """Rows of A in a random order. Each is read once, when a rank first needs it."""

    def __init__(self, A: Matrix, random: Random) -> None:
        self.A = A
        self.order = Uniform().columns(A.T, A.shape[-2], random)
        self.rows = A.backend.zeros((*A.shape[:-2], 0, A.shape[-1]), A.dtype)

    def norms(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Estimates of the norms of `A - left @ right` and of A."""
        backend = self.A.backend
        m = self.A.shape[-2]
        known = self.rows.shape[-2]
        count = min(max(_FEWEST_PROBES, left.shape[-1]), m)
        if count > known:
            more = read_rows(self.A, self.order[..., known:count])
            self.rows = backend.xp.concat([self.rows, more], axis=-2)
        residual = self.rows - backend.take_rows(left, self.order[..., :count]) @ right
        share = (count / m) ** 0.5
        return DenseMatrix(residual).norm() / share, DenseMatrix(self.rows).norm() / share

"""Sampling by leverage scores (Drineas, Mahoney and Muthukrishnan, 2008)."""

from dataclasses import dataclass
from typing import Any, Literal

from gpucur import arguments
from gpucur.backends import Array, Backend, Random
from gpucur.fused import at_least, squared_norms
from gpucur.linalg.randomized import column_leverage
from gpucur.linalg.sampling import chances, draw, unbiased_scales
from gpucur.linalg.singular import SVD
from gpucur.linalg.span import Picks, Span
from gpucur.matrices import Matrix
from gpucur.selection.protocol import Selector
from gpucur.selection.shared.spectral import Spectral


@dataclass(frozen=True)
class Leverage(Spectral):
    """Draw columns by their leverage scores, and then rows by those of C.

    This is the subspace sampling of Drineas, Mahoney and Muthukrishnan (2008). With
    `core="intersection"`, U comes from the rescaled intersection, as in that paper. The cost is
    that of the SVD.

    Parameters
    ----------
    p : int, optional
        The rank of the scores; by default the target rank.
    exact : bool
        Use the whole SVD, which costs O(m n min(m, n)).
    sampling : {"exactly", "expected"}
        "exactly" draws one index after another, until there are enough distinct ones. "expected"
        gives each index its own coin, of chance `min(1, t * score)`. The paper sets `t` for the
        right count on average; here it rises until the count is reached, as shapes are fixed.
    two_stage : bool
        False draws the rows by A's own row scores, whatever the columns.

    Examples
    --------
    >>> import gpucur, numpy as np
    >>> A = np.diag([1e-3, 5.0, 1e-3, 3.0])
    >>> f = gpucur.cur(A, rank=2, method=gpucur.Leverage(sampling="expected"), rng=0)
    >>> sorted(f.col_indices.tolist())
    [1, 3]
    """

    sampling: Literal["exactly", "expected"] = "exactly"
    two_stage: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        arguments.choice("sampling", self.sampling, ("exactly", "expected"))
        arguments.flag("two_stage", self.two_stage)

    def rows(self, A: Matrix, columns: Span, count: int, random: Random) -> Array | Picks:
        if not self.two_stage:
            return super().rows(A, columns, count, random)
        scores = squared_norms(columns.projector(), -2)
        return self._drawn(A.backend, scores, count, random)

    def both(self, A: Matrix, n_cols: int, n_rows: int, random: Random) -> tuple[Any, Any]:
        return (Selector if self.two_stage else Spectral).both(self, A, n_cols, n_rows, random)

    def _side(self, A: Matrix, svd: SVD, count: int, random: Random) -> Array | Picks:
        return self._choose(A, svd.leading(self._dimension(count)), count, random)

    def _choose(self, A: Matrix, svd: SVD, count: int, random: Random) -> Picks:
        return self._drawn(A.backend, column_leverage(A.backend, svd), count, random)

    def _drawn(self, backend: Backend, scores: Array, count: int, random: Random) -> Picks:
        p = chances(backend, scores)
        if self.sampling == "exactly":
            indices = draw(backend, p, count, random)
        else:
            indices = backend.largest(p / (1 - random.uniform(p.shape[-1:], p.dtype)), count)
        # No index is kept more than once, so none is scaled as if it were.
        return Picks(indices, scales=at_least(unbiased_scales(backend, p, indices), 1.0))

    def _counts(self, p: int) -> tuple[int, int]:
        return p, p

    def _dimension(self, count: int) -> int:
        return self.p or count

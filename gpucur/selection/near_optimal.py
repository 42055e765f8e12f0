"""The fast CUR algorithm (Wang and Zhang, 2012): a dual set, then adaptive sampling."""

import math
from dataclasses import dataclass

from gpucur import arguments
from gpucur.backends import Array, Random
from gpucur.fused import conj
from gpucur.linalg.projection import projected
from gpucur.linalg.sampling import priorities
from gpucur.linalg.singular import SVD
from gpucur.linalg.span import Span
from gpucur.matrices import Matrix
from gpucur.selection.dual_set import dual_set_weights, outside_energies
from gpucur.selection.shared.spectral import Spectral


@dataclass(frozen=True)
class NearOptimal(Spectral):
    """A dual set, then columns drawn by what it leaves unexplained; and the same for the rows.

    This is the fast CUR of Wang and Zhang (2012). It costs O(m n c) for c indices, and needs only
    the norms of its residuals. It keeps `2 p` columns and `4 p` rows unless told otherwise.

    Parameters
    ----------
    p : int, optional
        How many singular vectors; by default the target rank.
    exact : bool
        Use the whole SVD, which costs O(m n min(m, n)).
    epsilon : float, optional
        Keep enough for an expected error of `1 + epsilon` times the best of rank `p`: that is
        `c = d + 2 p / epsilon` columns and `d + 2 c / epsilon` rows, where the dual set has
        `d = p + p / epsilon^(2/3)`. `n_cols` and `n_rows` overrule it.

    Examples
    --------
    >>> import gpucur, numpy as np
    >>> A = np.random.default_rng(0).normal(size=(90, 60))
    >>> gpucur.cur(A, rank=2, method=gpucur.NearOptimal(epsilon=1.0), rng=0).U.shape
    (8, 20)
    """

    epsilon: float | None = None

    name = "near_optimal"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.epsilon is not None and arguments.real("epsilon", self.epsilon, low=0) > 1:
            raise ValueError(f"epsilon must be at most 1, got {self.epsilon!r}.")

    def _choose(self, A: Matrix, svd: SVD, count: int, random: Random) -> Array:
        backend, p = A.backend, svd.S.shape[-1]
        steps = min(self._dual_steps(p) if self.epsilon else p + 1 + (count - p) // 3, count)
        weights = dual_set_weights(backend, svd.Vh, outside_energies(A, svd), steps)
        return adaptive_columns(A, backend.largest(weights, steps), count, random)

    def _counts(self, p: int) -> tuple[int, int]:
        if self.epsilon is None:
            return 2 * p, 4 * p
        n_cols = self._dual_steps(p) + math.ceil(2 * p / self.epsilon)
        return n_cols, self._dual_steps(p) + math.ceil(2 * n_cols / self.epsilon)

    def _dual_steps(self, p: int) -> int:
        return p + math.ceil(p / (self.epsilon or 1) ** (2 / 3))

    def _dimension(self, count: int) -> int:
        return self.p if self.p and self.p < count else max(1, count // 2)


def adaptive_columns(A: Matrix, first: Array, count: int, random: Random) -> Array:
    """`first`, and more columns up to `count`, drawn by their squared distance from its span.

    The draws are without replacement, so they include those that the theory makes with it.
    """
    backend = A.backend
    energies = projected(A, conj(Span.of(A, first).projector()))[1]
    order = priorities(backend, energies, random.uniform(A.shape[-1:], backend.xp.float32))
    return backend.largest(backend.put(order, first, math.inf), count)

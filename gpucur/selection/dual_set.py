"""Dual-set spectral-Frobenius sparsification (Boutsidis, Drineas and Magdon-Ismail, 2014)."""

import math
from dataclasses import dataclass
from typing import Any

from gpucur.backends import Array, Backend, Random
from gpucur.fused import as_divisor, conj, squared_norms
from gpucur.linalg.singular import SVD
from gpucur.matrices import Matrix
from gpucur.selection.shared.spectral import Spectral, on_eigenvectors

#: Any column with a positive margin keeps the guarantees. A new one goes before one that already
#: has weight, if it has this share of the best margin.
_NEW_COLUMN_SHARE = 0.01


@dataclass(frozen=True)
class DualSet(Spectral):
    """Columns that span the leading singular vectors and carry little of the rest of the matrix.

    With c columns, `|A - C pinv(C) A|_F^2` is at most `1 + 1 / (1 - sqrt(p / c))^2` times the best
    squared error of rank `p` (Boutsidis, Drineas and Magdon-Ismail, 2014). After the SVD, each
    index costs O(p^2 n). It keeps `2 p` columns and rows unless told otherwise.

    Parameters
    ----------
    p : int, optional
        How many singular vectors; by default the target rank.
    exact : bool
        Use the whole SVD, which costs O(m n min(m, n)) and makes the choice deterministic.

    Examples
    --------
    >>> import gpucur, numpy as np
    >>> A = 1 / (1.0 + np.arange(90)[:, None] + np.arange(60))
    >>> gpucur.cur(A, rank=3, method=gpucur.DualSet(exact=True)).C.shape
    (90, 6)
    """

    name = "dual_set"

    def _choose(self, A: Matrix, svd: SVD, count: int, random: Random) -> Array:
        backend = A.backend
        weights = dual_set_weights(backend, svd.Vh, outside_energies(A, svd), count)
        # A column can gain weight twice. Those of most leverage then make up the count.
        leverage = squared_norms(svd.Vh, -2)
        return backend.largest(backend.xp.where(weights > 0, 2 + leverage, leverage), count)


def outside_energies(A: Matrix, svd: SVD) -> Array:
    """The squared column norms of `(A - U S Vh) / |A|`."""
    norms = A.T.residual_norms(svd.Vh.mT, (svd.U * svd.S[..., None, :]).mT)
    return (norms / as_divisor(A.norm())[..., None]) ** 2


def dual_set_weights(backend: Backend, V: Array, energies: Array, steps: int) -> Array:
    """Weights s, at most `steps` of them positive, for the k < `steps` orthonormal rows of `V`.

    The smallest eigenvalue of `V diag(s) V^H` is at least `(1 - sqrt(k / steps))^2`, and
    `sum(s * energies) <= sum(energies)`.
    """
    xp = backend.xp
    *batch, k, n = V.shape
    slack = 1 - math.sqrt(k / steps)
    least = energies * slack / as_divisor(xp.sum(energies, axis=-1, keepdims=True))
    places = backend.arange(n)

    def step(i: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        B, weights = state
        values, squares = on_eigenvectors(backend, B, V)
        barrier = backend.cast(backend.asarray(i), values.dtype) - math.sqrt(steps * k)
        M = 1 / (values - (barrier + 1))
        # The rise in the potential, written so that nothing cancels.
        rise = xp.sum(M / (values - barrier), axis=-1, keepdims=True)
        most = ((M * M / rise - M)[..., None, :] @ squares)[..., 0, :]
        margins = most - least
        margins = xp.where(weights > 0, _NEW_COLUMN_SHARE * margins, margins)
        pivot = xp.argmax(margins, axis=-1, keepdims=True)
        t = 2 / backend.take(least + most, pivot)
        v = backend.take_columns(V, pivot)
        B = B + (t[..., None] * v.mT) @ conj(v)
        return B, xp.where(places == pivot, weights + t, weights)

    start = backend.zeros((*batch, k, k), V.dtype), xp.zeros_like(energies)
    return backend.loop(0, steps, step, start)[1] * (slack / steps)

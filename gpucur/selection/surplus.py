"""Picks beyond the rank. They cannot lower the error, so they improve the conditioning."""

import math

from gpucur.backends import Array
from gpucur.fused import abs2, adjoint, conj, squared_norms
from gpucur.fused.greedy import Scores, sketch_steps
from gpucur.linalg.orthogonal import row_basis
from gpucur.linalg.steering import flags_at
from gpucur.matrices import Matrix

#: What every direction is known by at first, as a share of what an average column tells.
_PRIOR = 1e-3


def surplus_columns(A: Matrix, chosen: Array, count: int, barred: Array | None) -> Array:
    """`count` more columns of an A that has no more rows than there are `chosen` ones.

    With an orthonormal basis V of A's rows, each step lowers the trace of the inverse of
    `V[:, picks] @ V[:, picks]^H` most. That is the variance of a least-squares fit to the picks.
    """
    backend = A.backend
    n = A.shape[-1]
    xp = backend.xp
    basis = row_basis(backend, A.to_dense(), own_sizes=False)
    V = basis.Q * basis.in_span[..., None]
    own = backend.take_columns(V, chosen)
    values, W = backend.eigh(own.mT @ conj(own))
    variances = 1 / (xp.abs(values) + _PRIOR / n)
    Y = adjoint(W) @ V * xp.sqrt(variances)[..., None]
    weights = variances / variances[..., -1:]
    taken = flags_at(chosen, n) if barred is None else flags_at(chosen, n) | barred
    f = xp.where(taken, -math.inf, (weights[..., None, :] @ abs2(Y))[..., 0, :])
    g = squared_norms(Y, -2)
    return sketch_steps(Y, weights, Scores(f, g, xp.ones_like(g), 0 * g), count)

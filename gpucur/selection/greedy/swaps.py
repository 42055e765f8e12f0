"""Which columns would do best in the place of one of the picks.

Dropping pick i frees one direction, along which column j has the coordinate `t_ij` and the target
`z_i`. Let `y_j` and Z be their coordinates beyond all the picks, and `g_j` the squared residual of
column j. Putting it in the place of i lowers the squared error by

    |conj(t_ij) z_i + y_j^H Z|^2 / (|t_ij|^2 + g_j) - |z_i|^2
"""

import math
from typing import NamedTuple

from gpucur.backends import Array
from gpucur.fused import abs2, adjoint, as_divisor, conj, real_part, scaled_norms, squared_norms
from gpucur.linalg.span import Span
from gpucur.linalg.steering import Steering


class Sketched(NamedTuple):
    """Columns and their target in one orthonormal basis, which begins with that of the picks."""

    columns: Array
    target: Array
    #: The squared norm of each column outside the basis.
    outside: Array


def best_swaps(picks: Span, sketched: Sketched, steering: Steering, count: int) -> Array:
    """The best replacement for each of the `count` picks that gain most by one. They may repeat.

    The picks begin with the kept ones of `steering`, which get none.
    """
    backend = picks.backend
    k = picks.basis.Q.shape[-2]
    xp = backend.xp
    D = picks.basis.inverse.mT
    D = D / as_divisor(scaled_norms(D, -1))[..., None]
    t = D @ sketched.columns[..., :k, :]
    Y = sketched.columns[..., k:, :]
    z = D @ sketched.target[..., :k, :]
    Z = sketched.target[..., k:, :]
    f = xp.sum(real_part(conj(Y) * (Z @ adjoint(Z) @ Y)), axis=-2, keepdims=True)
    g = (squared_norms(Y, -2) + sketched.outside)[..., None, :]
    # Expanded, so that the two large terms cancel exactly.
    gains = f + 2 * real_part(conj(t) * (z @ adjoint(Z) @ Y)) - squared_norms(z, -1)[..., None] * g
    gains = gains / (abs2(t) + g + backend.eps(t.dtype) ** 2)
    gains = xp.where(steering.keeping(picks.indices).barred[..., None, :], -math.inf, gains)
    best = xp.where(
        backend.arange(picks.count) < steering.n_kept, -math.inf, xp.max(gains, axis=-1)
    )
    return backend.take(xp.argmax(gains, axis=-1), backend.largest(best, count))

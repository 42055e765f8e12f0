"""Backward elimination: drop, one at a time, the chosen column that is missed least."""

from gpucur.backends import Array, Backend
from gpucur.fused import as_divisor, at_least, conj, scaled_norms
from gpucur.fused.greedy import backward_steps
from gpucur.linalg.singular import RoughSVD

#: Singular values are capped at this multiple of the error, and each column gets this share of
#: independent noise. Neither moves a choice much, and together they bound the condition number.
_CAP = 30.0
_NOISE = 1e-3


def by_importance(
    backend: Backend, factor: Array, target: RoughSVD, error: Array, drop: int
) -> Array:
    """The places of all the columns: those that stay, then the `drop` others, first dropped last.

    Column j has the coordinates `factor[j]` in an orthonormal basis. `target` is the SVD of what
    they should span, in that basis, with norm at most 1. `error` is the size of the error
    that matters, on the same scale.
    """
    xp = backend.xp
    U, s, _, _ = target
    s = s / (_CAP * error[..., None])
    shrink = 1 / xp.sqrt(1 + s**2)
    X = (factor @ conj(U)) * shrink[..., None, :]
    # The coordinates of a column that is zero, or nearly, are rounding error and point anywhere.
    lengths = scaled_norms(factor, -1)
    blur = backend.eps(X.dtype) * xp.max(lengths, axis=-1, keepdims=True)
    trust = at_least(lengths - 4 * blur, 0.0) / as_divisor(lengths + 100 * blur)
    X = X * (trust / as_divisor(scaled_norms(X, -1)))[..., None]
    return backward_steps(X, (s * shrink) ** 2, _NOISE, drop)

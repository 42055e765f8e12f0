"""Backward elimination: drop, one at a time, the chosen column that is missed least."""

from gpucur.backends import Array, backend_of
from gpucur.fused import as_divisor, at_least, conj, fusible, scaled_norms
from gpucur.fused.greedy import backward_steps
from gpucur.linalg.singular import RoughSVD

#: Singular values are capped at this multiple of the error, and each column gets this share of
#: independent noise. Neither moves a choice much, and together they bound the condition number.
_CAP = 30.0
_NOISE = 1e-3


def by_importance(factor: Array, target: RoughSVD, error: Array, drop: int) -> Array:
    """The places of all the columns: those that stay, then the `drop` others, first dropped last.

    Column j has the coordinates `factor[j]` in an orthonormal basis. `target` is the SVD of what
    they should span, in that basis, with norm at most 1. `error` is the size of the error
    that matters, on the same scale.
    """
    X, weights = _capped(factor @ conj(target.U), target.s, error)
    X = _trusted(X, scaled_norms(X, -1), scaled_norms(factor, -1))
    return backward_steps(X, weights, _NOISE, drop)


@fusible
def _capped(X: Array, s: Array, error: Array) -> tuple[Array, Array]:
    s = s / (_CAP * error[..., None])
    shrink = 1 / backend_of(s).xp.sqrt(1 + s**2)
    return X * shrink[..., None, :], (s * shrink) ** 2


@fusible
def _trusted(X: Array, norms: Array, lengths: Array) -> Array:
    """The coordinates of a column that is about zero are rounding error, and point anywhere."""
    backend = backend_of(X)
    blur = backend.eps(X.dtype) * backend.xp.max(lengths, axis=-1, keepdims=True)
    trust = at_least(lengths - 4 * blur, 0.0) / as_divisor(lengths + 100 * blur)
    return X * (trust / as_divisor(norms))[..., None]

"""A matrix's columns inside and outside a basis, usually from one pass."""

from collections.abc import Callable
from typing import Any

from gpucur.backends import Array, backend_of
from gpucur.fused import as_divisor, conj, fusible, scaled_norms, squared_norms
from gpucur.linalg.sketches import fixed_probes
from gpucur.matrices import Matrix, exact_norms
from gpucur.matrices.optional import premultiply_and_maybe, premultiply_coarsely

#: Rows of the sketch that measures a residual too small for a difference of squares to show.
_PROBES = 24

#: Outside energies that add up to this stand far above the rounding error of single precision.
_COARSE_FROM = 1e-3


def projected(
    A: Matrix, Q: Array, missed: Callable[[], Array] | None = None
) -> tuple[Array, Array]:
    """The columns of `A / |A|` in the basis of the rows of `Q`, and their energies outside it.

    `missed` may estimate the sum of those energies. If it is large, the product can be coarse.
    """
    backend = A.backend
    xp = backend.xp
    scale = as_divisor(A.norm())[..., None, None]

    def probes() -> Array:
        return fixed_probes(backend, _PROBES, A.shape[-2], A.dtype)

    def coarse() -> tuple[Array, Any]:
        return premultiply_coarsely(A, conj(Q), probes)

    def exact() -> tuple[Array, Any]:
        return premultiply_and_maybe(A, conj(Q), probes)

    def tolerant() -> bool:
        large = A.shape[-2] * A.shape[-1] >= 2**23
        return bool(large and missed and xp.all(missed() > _COARSE_FROM))

    Y, probed = backend.shortcut(tolerant, coarse, exact)
    Y = Y / backend.cast(scale, backend.real_dtype(Y.dtype))

    def sketched() -> Array:
        return squared_norms(probed() / scale - (probes() @ Q.mT) @ Y, -2) / _PROBES

    if not exact_norms(A):
        return Y, sketched()
    difference, visible, hidden = _difference(A.T.row_norms(), scale, squared_norms(Y, -2))
    return Y, backend.cond(
        backend.any(hidden), lambda: xp.where(visible, difference, sketched()), lambda: difference
    )


@fusible
def _difference(lengths: Array, scale: Array, inside: Array) -> tuple[Array, ...]:
    """The energies outside by Pythagoras; whether they stand above its rounding; and if not."""
    backend = backend_of(lengths)
    xp = backend.xp
    eps = backend.eps(lengths.dtype)
    difference = (lengths / scale[..., 0]) ** 2 * (1 - 16 * eps) - inside
    difference = xp.where(difference > 0, difference, 0.0)
    visible = xp.sum(difference, axis=-1, keepdims=True) > 1000 * eps
    return difference, visible, ~visible


def frobenius_error(A: Matrix, left: Array, right: Array) -> Array:
    """The norm of `A - left @ right`, exact to the rounding error in A's entries."""
    if A.shape[-2] < A.shape[-1]:
        A, left, right = A.T, right.mT, left.mT
    return scaled_norms(A.residual_norms(left, right), -1)

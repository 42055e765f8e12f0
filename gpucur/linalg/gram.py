"""Gram matrices, and the normal equations of least squares a block of points at a time."""

from gpucur.backends import Array, backend_of
from gpucur.fused import adjoint, promote, times
from gpucur.fused.triangular import mixed


def normal_equations(
    mixer: Array | None, lower: bool, constant: bool, C: Array, y: Array, roots: Array = None
) -> Array:
    """`[R W R^H, R W y^T]`, in double precision if there is one. W holds the squared `roots`.

    The features R, one point a column, are `mixer @ C`; a mixer of one column holds scales.
    """
    backend = backend_of(C)
    R = C if mixer is None else C * mixer if mixer.shape[-1] == 1 else mixed(mixer, C, lower)
    R = with_constant(R) if constant else R
    if roots is not None:
        R, y = R * roots[..., None, :], y * roots[..., None, :]
    both = backend.xp.concat(promote(R @ adjoint(R), times(R, y.mT)), axis=-1)
    return backend.cast(both, backend.double_dtype(both.dtype))


def with_constant(R: Array) -> Array:
    """With a row of ones below."""
    xp = backend_of(R).xp
    return xp.concat([R, xp.ones_like(R[..., :1, :])], axis=-2)


def principal_block(S: Array, indices: Array) -> Array:
    """The entries whose row and column are both in `indices`."""
    backend = backend_of(S)
    return backend.take_columns(backend.take_rows(S, indices), indices).mT

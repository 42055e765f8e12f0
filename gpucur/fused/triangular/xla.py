"""The factor's buffer on JAX."""

from gpucur.backends import Array, backend_of


def carried(R: Array) -> Array:
    """A loop stores by rows. On a GPU, the result would otherwise be a transposed second copy."""
    return R.mT if backend_of(R).on_gpu else R

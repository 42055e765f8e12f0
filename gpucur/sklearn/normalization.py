"""The inverse square root of the landmarks' own kernel matrix, in scikit-learn's symmetric form."""

from gpucur.backends import Array, backend_of
from gpucur.fused import as_divisor, reduced_svd
from gpucur.linalg.roots import inverse_root, rounding_share


def symmetric_inverse_root(W: Array, eps: float) -> Array:
    """Rotating the triangular root keeps each column accurate at its own scale."""
    backend, noise = backend_of(W), rounding_share(eps, W.shape[-1])
    root, definite = inverse_root(_symmetric(W), noise / 4, 64 * noise)
    if not definite:
        return signed_inverse_root(W, eps)[0]
    U, _, Vh = reduced_svd(root)
    return backend.cast((U @ Vh).mT @ root, W.dtype)


def signed_inverse_root(W: Array, eps: float) -> tuple[Array, Array]:
    """For an indefinite W, `N` and the symmetric `J`, with `pinv(W) = N^T J N`.

    Negative eigenvalues keep their sign in `N`, as in scikit-learn.
    """
    backend = backend_of(W)
    xp, (values, V) = backend.xp, backend.eigh(_symmetric(W))
    sizes, signs = xp.abs(values), xp.sign(values)
    roots = xp.where(sizes > 2 * eps * xp.max(sizes), signs / xp.sqrt(as_divisor(sizes)), 0.0)
    return backend.cast((V * roots) @ V.mT, W.dtype), backend.cast((V * signs) @ V.mT, W.dtype)


def _symmetric(W: Array) -> Array:
    W = backend_of(W).cast(W, backend_of(W).double_dtype(W.dtype))
    return (W + W.mT) / 2

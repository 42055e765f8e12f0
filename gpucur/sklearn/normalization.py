"""The inverse square root of the landmarks' own kernel matrix."""

from gpucur.backends import Array, backend_of
from gpucur.fused import as_divisor, reduced_svd


def inverse_root(W: Array, eps: float) -> tuple[Array, Array]:
    """`N` and the symmetric `J`, with `pinv(W) = N^T J N`. `J` is the identity if W is definite.

    What is only rounding error, at `eps` of each landmark's own diagonal entry, is left out.
    Negative eigenvalues keep their sign in `N`, as in scikit-learn.
    """
    backend, dtype = backend_of(W), W.dtype
    xp, W = backend.xp, backend.cast(W, backend.double_dtype(W.dtype))
    W, own = (W + W.mT) / 2, xp.sqrt(xp.abs(backend.diagonal(W)))
    own = xp.where(own > 0, own, as_divisor(xp.max(own)))
    if xp.max(own) > 4 * xp.min(own):
        root, _, lowest = _root(W / own / own[:, None], eps)
        if lowest > -100 * eps:
            # Turning it back to symmetric keeps each column accurate at its own scale.
            U, _, Vh = reduced_svd(root / own)
            return backend.cast((U @ Vh).mT @ (root / own), dtype), backend.eye(W.shape[0], dtype)
    root, signs, _ = _root(W, eps)
    return backend.cast(root, dtype), backend.cast(signs, dtype)


def _root(W: Array, eps: float) -> tuple[Array, Array, Array]:
    """Also the matrix of signs, and the lowest eigenvalue over the largest."""
    backend = backend_of(W)
    xp, (values, V) = backend.xp, backend.eigh(W)
    top, signs = as_divisor(xp.max(xp.abs(values))), xp.sign(values)
    roots = xp.where(
        xp.abs(values) > 2 * eps * top, signs / xp.sqrt(as_divisor(xp.abs(values))), 0.0
    )
    return (V * roots) @ V.mT, (V * signs) @ V.mT, values[-1] / top

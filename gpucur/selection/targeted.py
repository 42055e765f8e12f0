"""The columns whose span best explains a target."""

from gpucur.backends import Array
from gpucur.fused import adjoint, as_divisor, at_least, conj, promote, scaled_norms, times
from gpucur.linalg.span import Span
from gpucur.matrices import Matrix
from gpucur.selection.regression import forward_selection


def targeted_columns(A: Matrix, target: Array, *, count: int) -> Array:
    """The best of forward selection and orthogonal matching pursuit, on A and on its unit columns.

    The first nearly always wins. The other two share a pass over A for each column.
    """
    backend = A.backend
    xp, norms = backend.xp, A.T.row_norms()
    # Unit columns keep every square in range, whatever the scales.
    lengths, units = backend.cast(norms > 0, norms.dtype), as_divisor(norms)
    target = target / as_divisor(xp.max(xp.abs(target), axis=(-2, -1), keepdims=True))
    overlaps = adjoint(A.premultiply(adjoint(target))) / units[..., None]

    def columns(indices: Array) -> Array:
        return A.T.rows(indices) / backend.take(units, indices)[..., None]

    def gram_rows(indices: Array) -> Array:
        return promote(A.premultiply(conj(columns(indices))) / units[..., None, :], overlaps)[0]

    def gram_block(indices: Array) -> Array:
        C = columns(indices)
        return promote(conj(C) @ C.mT, overlaps)[0]

    def residual(indices: Array) -> Array:
        Q = Span.of(A, indices).projector()
        return scaled_norms(scaled_norms(target - times(adjoint(Q), times(Q, target)), -1), -1)

    def paired(X: Array, axis: int) -> Array:
        return xp.stack([X, X], axis=axis)

    shares = at_least((norms / xp.max(units, axis=-1, keepdims=True)) ** 2, 1e-30)
    best = forward_selection(gram_rows, gram_block, lengths, overlaps, count)[0]
    pursuits = forward_selection(
        lambda one: gram_rows(one[..., 0])[..., None, :],
        lambda one: backend.diagonal(gram_block(one[..., 0]))[..., None, None],
        paired(lengths, -2),
        paired(overlaps, -3),
        count,
        xp.stack([shares, xp.ones_like(shares)], axis=-2),
    )[0]
    choices = xp.stack([best, *xp.unstack(pursuits, axis=-2)], axis=-2)
    residuals = xp.stack([residual(choice) for choice in xp.unstack(choices, axis=-2)], axis=-1)
    return backend.take_rows(choices, xp.argmin(residuals, axis=-1, keepdims=True))[..., 0, :]

"""The columns whose span best explains a target."""

from gpucur.backends import Array
from gpucur.fused import adjoint, as_divisor, at_least, conj, promoted, scaled_norms, times
from gpucur.linalg.span import Span
from gpucur.matrices import Matrix
from gpucur.selection.regression import forward_selection


def targeted_columns(A: Matrix, target: Array, *, count: int) -> Array:
    """The better of forward selection and orthogonal matching pursuit.

    The first nearly always wins. The second takes a pass over A for each column.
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
        return promoted(A.premultiply(conj(columns(indices))) / units[..., None, :], overlaps)[0]

    def gram_block(indices: Array) -> Array:
        C = columns(indices)
        return promoted(conj(C) @ C.mT, overlaps)[0]

    def residual(indices: Array) -> Array:
        Q = Span.of(A, indices).projector()
        return scaled_norms(scaled_norms(target - times(adjoint(Q), times(Q, target)), -1), -1)

    shares = (norms / xp.max(units, axis=-1, keepdims=True)) ** 2
    first, second = (
        forward_selection(gram_rows, gram_block, lengths, overlaps, count, pursuit)[0]
        for pursuit in (None, at_least(shares, 1e-30))
    )
    return xp.where((residual(first) <= residual(second))[..., None], first, second)

"""An exact answer on matrices of low rank, for selectors that could miss it by chance."""

from dataclasses import replace

from gpucur.backends import Array, Random
from gpucur.fused import as_divisor, lu_pivots, real_part
from gpucur.linalg.orthogonal import above_rounding
from gpucur.linalg.singular import rough_svd
from gpucur.linalg.sketches import gaussian_sketch
from gpucur.linalg.span import Picks, Span
from gpucur.matrices import Matrix

#: A direction counts as missed only if it stands this far above rounding error.
_MARGIN = 3


def complete_low_rank_sample(A: Matrix, span: Span, random: Random) -> Span:
    """`span`; or partial pivots, if as many columns can span A to rounding and these do not.

    Independent columns cannot be in that position, so they cost nothing here.
    """
    backend = A.backend
    xp = backend.xp
    count = span.count
    useful = min(span.count, *A.shape[-2:])
    found = xp.sum(span.basis.in_span, axis=-1)
    stream = random.branch(0)

    def checked() -> Span:
        Y = gaussian_sketch(A, min(count + 8, *A.shape[-2:]), stream)
        Y = Y / as_divisor(A.norm())[..., None, None]
        s = rough_svd(backend, Y).s
        rank = xp.sum(backend.cast(above_rounding(backend, s, _MARGIN), s.dtype), axis=-1)
        missed = ((found < rank) & (rank <= count))[..., None]
        order: Array = backend.put(xp.zeros_like(real_part(Y[..., 0, :])), span.indices, 1.0)
        order = backend.put(order, lu_pivots(Y[..., :useful, :]), 2.0)
        indices = xp.where(missed, backend.largest(order, count), span.indices)
        scales = None if span.scales is None else xp.where(missed, 1.0, span.scales)
        return Span.of(A, Picks(indices, scales=scales, own_sizes=span.own_sizes))

    return backend.cond(
        backend.any(found != useful), checked, lambda: replace(span, coordinates=None)
    )

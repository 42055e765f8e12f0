"""Leading singular triplets to full accuracy, for matrices of any kind and size."""

import warnings

from gpucur.backends import Array, Random
from gpucur.fused import adjoint, as_divisor, conj
from gpucur.linalg.orthogonal import lq
from gpucur.linalg.randomized import leading_svd
from gpucur.linalg.singular import SVD, thin_svd
from gpucur.matrices import Matrix, mostly_zero

#: Up to this many entries, the whole SVD is the quicker way.
_SMALL = 2**19
_MOST_STEPS = 100
#: The relative change in a singular value at which it counts as settled, and as worth a warning.
_SETTLED, _UNSETTLED = 1e-10, 1e-6


def converged_svd(A: Matrix, rank: int) -> SVD:
    """By subspace iteration from a fixed seed, until the singular values stop changing."""
    backend = A.backend
    if A.shape[-2] * A.shape[-1] <= _SMALL and not mostly_zero(A):
        return backend.run(_whole, A).leading(rank)
    svd, change = backend.run(_subspace_iteration, A, backend.random(0), rank=rank)
    if not backend.is_traced(change) and change > _UNSETTLED:
        warnings.warn(
            f"The singular values are so close that they still changed by {float(change):.0e} "
            f"after {_MOST_STEPS} steps. The results are no more accurate than that.",
            RuntimeWarning,
            stacklevel=4,
        )
    return svd.leading(rank)


def _whole(A: Matrix) -> SVD:
    return thin_svd(A.backend, A.to_dense())


def _subspace_iteration(A: Matrix, random: Random, *, rank: int) -> tuple[SVD, Array]:
    backend = A.backend
    xp = backend.xp

    def step(state: tuple[Array, Array, SVD]) -> tuple[Array, Array, SVD]:
        steps, _, before = state
        V = lq(backend, A.premultiply(adjoint(before.U)))[1]
        W, s, Ut = thin_svd(backend, A.T.premultiply(conj(V)))
        moved = xp.abs(s - before.S) - 30 * backend.eps(A.dtype) * s[..., :1]
        change = xp.max((moved / as_divisor(s))[..., :rank])
        return steps + 1, change, SVD(Ut.mT, s, W.mT @ V)

    size = min(2 * rank + 30, *A.shape[-2:])
    first = leading_svd(A, random, rank=size, oversample=0, power_steps=0)
    start = backend.asarray(0), backend.asarray(1.0, first.S.dtype), first
    _, change, svd = backend.while_loop(
        lambda s: (s[0] < _MOST_STEPS) & (s[1] > _SETTLED), step, start
    )
    return svd, change

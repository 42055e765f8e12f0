"""Cheap tests that catch a matrix which is plainly not positive semidefinite."""

import math
from typing import NamedTuple

from gpucur.backends import Array, Random, backend_of
from gpucur.fused import adjoint, as_divisor, at_least, fusible, real_part
from gpucur.linalg.roots import inverse_root, rounding_share
from gpucur.matrices import Matrix, entry_noise
from gpucur.matrices.optional import known_definite, probe

_SAMPLE = 24
_ADVICE = "Pass a kernel or covariance matrix, or use gpucur.cur, which takes any matrix."
_FAULTS = (
    "K contains NaN or infinity, or its trace overflows. Remove or fill those entries.",
    f"K is not symmetric (Hermitian), so it is not positive semidefinite. {_ADVICE}",
    f"K is not positive semidefinite. {_ADVICE}",
)


class NotPositiveSemidefinite(ValueError):
    """The entries are finite, but Nystrom's method does not apply."""


class Verdict(NamedTuple):
    """For each batch item, whether it passed each test."""

    finite: Array
    hermitian: Array
    definite: Array

    def require(self) -> Array:
        """Raise for the first fault. Under `jit`, return whether each item has none."""
        backend = backend_of(self.finite)
        if backend.is_traced(self):
            return self.finite & self.hermitian & self.definite
        if backend.on_gpu and _all_passed(*self):  # One wait, and not three.
            return True
        for passed, fault in zip(self, _FAULTS, strict=True):
            if not (backend.xp.all(passed) if passed.ndim else passed):
                raise (ValueError if fault is _FAULTS[0] else NotPositiveSemidefinite)(fault)
        return True


@fusible
def _all_passed(finite: Array, hermitian: Array, definite: Array) -> Array:
    return backend_of(finite).xp.all(finite & hermitian & definite)


def checked_diagonal(K: Matrix) -> tuple[Array, Array]:
    """K's real diagonal, with zeros where rounding has made it negative; and whether K passed."""
    diagonal, verdict = K.backend.run(_before, K.backend.constant(K), K.backend.random(0))
    return diagonal, verdict.require()


def _before(K: Matrix, random: Random) -> tuple[Array, Verdict]:
    """The diagonal, and what it, a small submatrix and a random probe show."""
    backend = K.backend
    xp = backend.xp
    *batch, _, n = K.shape
    diagonal = real_part(K.diagonal())
    top = xp.max(xp.abs(diagonal), axis=-1)
    if known_definite(K):  # Only a negative factor in front can spoil it.
        finite = xp.isfinite(probe(K, random)[0] + xp.sum(diagonal, axis=-1))
        return at_least(diagonal, 0.0), Verdict(finite, finite, xp.min(diagonal, axis=-1) >= 0)
    count = min(_SAMPLE, n)
    W = K.submatrix(xp.broadcast_to(backend.arange(count) * (n // count), (*batch, count)))
    defect, gain = probe(K, random)
    largest = xp.max(xp.abs(W), axis=(-2, -1))
    finite = xp.isfinite(defect + xp.sum(diagonal, axis=-1) + largest)
    scale = as_divisor(xp.maximum(top, largest))
    W = xp.where(finite[..., None, None], W / scale[..., None, None], 0.0)
    skew = xp.max(xp.abs(W - adjoint(W)), axis=(-2, -1))
    lowest = xp.minimum(backend.eigh(W)[0][..., -1], xp.min(diagonal, axis=-1) / scale)
    slack = slack_for(K)
    # No eigenvalue of a positive semidefinite matrix exceeds its trace.
    definite = (lowest >= -slack) & (gain <= (1 + slack) * xp.sum(diagonal, axis=-1))
    return at_least(diagonal, 0.0), Verdict(finite, xp.maximum(skew, defect) <= slack, definite)


def after(K: Matrix, diagonal: Array, lowest: Array) -> Verdict:
    """The verdict from `lowest`, the most negative quantity met that should have been positive."""
    return backend_of(diagonal).run(_after, diagonal, lowest, slack=slack_for(K))


def _after(diagonal: Array, lowest: Array, *, slack: float) -> Verdict:
    xp = backend_of(diagonal).xp
    finite = xp.isfinite(lowest)
    return Verdict(finite, finite, lowest >= -slack * xp.max(diagonal, axis=-1))


def whitening(K: Matrix, W: Array, diagonal: Array, jitter: float = 0.25) -> tuple[Array, Array]:
    """The inverse root of the landmarks' block W; and a `lowest` that tells if there is none.

    W's diagonal is raised by at least `jitter` times its rounding error.
    """
    backend = backend_of(W)
    noise = rounding_share(entry_noise(K), W.shape[-1])
    xp = backend.xp
    mixer, succeeded = inverse_root(W, jitter * noise, slack_for(K) / 8)
    lowest = xp.where(succeeded, 0.0, -as_divisor(xp.max(diagonal, axis=-1)))
    lowest = xp.where(xp.all(xp.isfinite(W), axis=(-2, -1)), lowest, math.nan)
    return xp.where(succeeded[..., None, None], mixer, 0.0), lowest


def slack_for(K: Matrix) -> float:
    """The share of its size by which rounding, or a coarser source, may have spoilt a matrix."""
    return max(1e-3, 30 * math.sqrt(K.backend.eps(K.dtype)), min(8 * K.frame.rounding, 0.5))

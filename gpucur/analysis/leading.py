"""The leading part of a matrix's SVD, which every analysis starts from."""

from typing import NamedTuple

from gpucur.backends import Array
from gpucur.fused import as_divisor
from gpucur.linalg.converged import converged_svd
from gpucur.linalg.functions import require_svd_room
from gpucur.linalg.projection import frobenius_error
from gpucur.linalg.singular import SVD
from gpucur.matrices import Matrix, exactly, require_finite, trimmed


class Leading(NamedTuple):
    """The first triplets of `A`, which has lost its empty rows and columns if it is sparse."""

    A: Matrix
    svd: SVD

    @staticmethod
    def of(A: Matrix, rank: int, columns: Array = None, rows: Array = None) -> "Leading":
        """Up to `rank` triplets. The `columns` and `rows` stay, even if they are empty."""
        rank = min(rank, *A.shape[-2:])
        A = exactly(trimmed(A, (rank, rank), columns, rows))
        require_svd_room(A, 2 * rank + 30)
        require_finite(A.norm())
        return Leading(A, converged_svd(A, rank))

    def value(self, number: int) -> Array:
        """The singular value of this number, counted from 1; zero past min(m, n)."""
        S = self.svd.S
        return S[..., number - 1] if number <= S.shape[-1] else 0 * S[..., 0]

    def best_errors(self) -> Array:
        """The Frobenius error of the truncated SVD, for ranks from 1 up."""
        backend = self.A.backend
        U, S, Vh = self.svd
        xp = backend.xp
        scale = as_divisor(S[..., :1])
        rest = backend.run(frobenius_error, self.A, U * S[..., None, :], Vh)
        # Sum from the small end, so that nothing cancels.
        parts = xp.concat([rest[..., None], xp.flip(S[..., 1:], axis=-1)], axis=-1) / scale
        return xp.flip(xp.sqrt(xp.cumulative_sum(parts**2, axis=-1)), axis=-1) * scale

"""Uniform sampling without replacement."""

from dataclasses import dataclass

from gpucur.backends import Array, Random
from gpucur.matrices import Matrix, present
from gpucur.selection.protocol import Selector


@dataclass(frozen=True)
class Uniform(Selector):
    """Any columns, with equal chance. It reads nothing of the matrix."""

    compilable = True
    may_rescale = True
    may_miss = True

    def columns(self, A: Matrix, count: int, random: Random) -> Array:
        backend = A.backend
        draws, real = random.uniform(A.shape[-1:], backend.xp.float32), present(A.T)
        chosen = backend.largest(
            draws if real is None else backend.xp.where(real, draws, -1.0), count
        )
        return backend.xp.broadcast_to(chosen, (*A.shape[:-2], count))

    def both(self, A: Matrix, n_cols: int, n_rows: int, random: Random) -> tuple[Array, Array]:
        return self.columns(A, n_cols, random), self.columns(A.T, n_rows, random)

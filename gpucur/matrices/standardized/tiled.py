"""For a matrix that is read in tiles. Each is changed where it lives, within the same pass."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from gpucur.backends import Array
from gpucur.fused import as_divisor
from gpucur.matrices.memory import whole
from gpucur.matrices.protocol import overrides
from gpucur.matrices.standardized.blocks import (
    Change,
    Moments,
    block_moments,
    changed_columns,
    column_moments,
)
from gpucur.matrices.tiled import Job, Output, TiledMatrix


@dataclass(frozen=True, eq=False)
class ChangedTiles(TiledMatrix):
    """Its `source` is another tiled matrix."""

    change: Change = field(kw_only=True)

    def edges(self) -> tuple[Any, Any]:
        down, across = self.source.edges()[:: -1 if self.source.transposed else 1]
        return down, across

    def run(self, job: Job) -> list[Array]:
        vectors = np.stack([x for x in self.change if x is not None], axis=-2)
        work = partial(_on_changed, job.work, self.transposed)
        if self.transposed:
            return self.source.T.run(job._replace(work=work, down=(vectors, *job.down)))  # type: ignore[no-any-return]
        return self.source.run(job._replace(work=work, across=(*job.across, vectors)))  # type: ignore[no-any-return]

    @overrides(whole)
    def whole(self, purpose: str, advice: str) -> Array:
        X = whole(self.source, purpose, advice)
        X = self.change.applied(X, lambda x: x[..., None, :])
        return X.mT if self.transposed else X


@column_moments.register(TiledMatrix)  # type: ignore[attr-defined, untyped-decorator]
def _column_moments(A: TiledMatrix) -> Moments:
    (stacked,) = A.run(Job(block_moments, (Output(True, _merged),)))
    return Moments(*np.moveaxis(stacked.astype(A.dtype), -2, 0))


@changed_columns.register(TiledMatrix)  # type: ignore[attr-defined, untyped-decorator]
def _changed_columns(A: TiledMatrix, change: Change) -> TiledMatrix:
    return ChangedTiles(A, A.dtype, change=change, frame=A.frame)


def _on_changed(work: Callable[..., Any], transposed: bool, tile: Array, *parts: Array) -> Any:
    vectors, parts = (parts[0], parts[1:]) if transposed else (parts[-1], parts[:-1])
    change = Change(*[*(vectors[..., i, :] for i in range(vectors.shape[-2])), None][:4])
    axis = -1 if transposed else -2
    return work(change.applied(tile, lambda x: np.expand_dims(x, axis)), *parts)


def _merged(first: Array, second: Array) -> Array:
    """The moments of two tiles together (Chan, Golub and LeVeque, 1983), in double precision."""
    dtype = np.result_type(first, float)
    a, b = (Moments(*np.moveaxis(x.astype(dtype), -2, 0)) for x in (first, second))
    count = a.count.real + b.count.real
    p = a.count.real / as_divisor(count)
    q = b.count.real / as_divisor(count)
    centre = np.where(p >= q, a.centre, b.centre)
    own, other = (np.where(x.count == 0, 0, x.centre - centre + x.rest) for x in (a, b))
    within = np.hypot(a.deviation.real * p**0.5, b.deviation.real * q**0.5)
    deviation = np.hypot(within, abs(own - other) * (p * q) ** 0.5)
    return np.stack([count, centre, p * own + q * other, deviation], axis=-2)

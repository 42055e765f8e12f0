"""Another matrix, less a number for each column and then times one. No dense copy is made."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

from gpucur.backends import Array, Backend, Workers, backend_of
from gpucur.fused import as_divisor, scaled_norms
from gpucur.matrices.optional import for_one_call
from gpucur.matrices.protocol import Matrix, map_rows, overridable, overrides, workers


class Moments(NamedTuple):
    """Of each column, without its NaN. The mean has two parts, to keep its digits far from zero."""

    count: Array
    centre: Array
    rest: Array
    deviation: Array


class Change(NamedTuple):
    """Entry x of a column becomes `(x - centre - rest) * weight`, and NaN becomes `fill`."""

    centre: Array
    rest: Array
    weight: Array
    #: None if NaN is to stay.
    fill: Array | None

    def applied(self, X: Array, cut: Callable[[Array], Array]) -> Array:
        """To a block, to which `cut` fits each of the vectors."""
        xp = backend_of(X).xp
        missing = None if self.fill is None else xp.isnan(X)
        # The NaN goes first, so that it reaches no derivative.
        X = X if missing is None else xp.where(missing, 0.0, X)
        X = (X - cut(self.centre) - cut(self.rest)) * cut(self.weight)
        return X if missing is None else xp.where(missing, cut(self.fill), X)


@overridable
def column_moments(A: Matrix) -> Moments:
    """From one pass."""
    stacked = map_rows(A.T, lambda block, _: block_moments(block.mT)[0], least=16)
    return Moments(*A.backend.xp.unstack(stacked, axis=-2))


@overridable
def changed_columns(A: Matrix, change: Change) -> Matrix:
    return ChangedMatrix(A, change, frame=replace(A.frame, sparse=None))


def block_moments(X: Array) -> tuple[Array]:
    """`Moments` of a block's columns, one a row."""
    backend = backend_of(X)
    xp = backend.xp
    known = ~backend.xp.isnan(X)
    count = backend.cast(xp.count_nonzero(known, axis=-2), backend.real_dtype(X.dtype))
    shares = 1 / as_divisor(count)[..., None, :]
    X = xp.where(known, X, 0.0)
    centre = xp.sum(X * shares, axis=-2)
    X = xp.where(known, X - centre[..., None, :], 0.0)
    rest = xp.sum(X * shares, axis=-2)
    deviation = (
        scaled_norms(xp.where(known, X - rest[..., None, :], 0.0), -2) * shares[..., 0, :] ** 0.5
    )
    return (
        xp.stack([backend.cast(x, X.dtype) for x in (count, centre, rest, deviation)], axis=-2),
    )


@dataclass(frozen=True, eq=False)
class ChangedMatrix(Matrix):
    """Each block is changed as it is read. A correction to the products would lose digits."""

    inner: Matrix
    change: Change

    @property
    def backend(self) -> Backend:
        return self.inner.backend

    @property
    def shape(self) -> tuple[int, ...]:
        return self.inner.shape

    @property
    def dtype(self) -> Any:
        return self.inner.dtype

    @property
    def T(self) -> Self:
        return super().T.changed(inner=self.inner.T)

    def rows(self, indices: Array) -> Array:
        return self._changed(self.inner.rows(indices), partial(_taken, indices), _all)

    def row_block(self, start: Any, length: int) -> Array:
        return self._changed(
            self.inner.row_block(start, length), partial(_run, start, length), _all
        )

    def rows_part(self, indices: Array, start: Any, length: int) -> Array:
        block = self.inner.rows_part(indices, start, length)
        return self._changed(block, partial(_taken, indices), partial(_run, start, length))

    def diagonal(self) -> Array:
        return self.change.applied(self.inner.diagonal(), partial(_run, 0, min(self.shape[-2:])))

    @overrides(workers)
    def _workers(self) -> Workers:
        return workers(self.inner)

    @overrides(for_one_call)
    def _for_one_call(self) -> Self:
        return self.changed(inner=for_one_call(self.inner), norms={})

    def _changed(self, block: Array, down: Any, across: Any) -> Array:
        if self.transposed:
            return self.change.applied(block, lambda x: down(x)[..., None])
        return self.change.applied(block, lambda x: across(x)[..., None, :])


def _all(x: Array) -> Array:
    return x


def _taken(indices: Array, x: Array) -> Array:
    return backend_of(x).take(x, indices)


def _run(start: Any, length: int, x: Array) -> Array:
    return backend_of(x).slice(x, start, length, -1)

"""Indices that come from a user or from a selector, checked and completed."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from gpucur import arguments
from gpucur.backends import NUMPY, Array, Random, backend_of, is_array
from gpucur.inputs import require_same_library
from gpucur.linalg.span import Picks, Span
from gpucur.matrices import Matrix
from gpucur.selection.protocol import Selector, as_picks
from gpucur.selection.shared.low_rank import complete_low_rank_sample

T = TypeVar("T")


def column_indices(A: Matrix, values: Any, name: str) -> Array:
    """`values` as indices of columns of `A`, with its batch axes. Host values suit any back end."""
    backend = A.backend
    indices = values if is_array(values) else np.asarray(values)
    source = backend_of(indices)
    if source is not NUMPY:
        require_same_library(source, backend, name)
    shape, batch, n = tuple(indices.shape), A.shape[:-2], A.shape[-1]
    if not shape or shape[-1] == 0 or shape[:-1] not in ((), batch):
        raise ValueError(
            f"{name} has shape {shape}. Pass a non-empty list of indices"
            + (f", or one for each item of the batch {batch}." if batch else ".")
        )
    if not source.xp.isdtype(indices.dtype, "integral"):
        raise TypeError(
            f"{name} must hold integers, got dtype {indices.dtype}. "
            "For a boolean mask, pass numpy.flatnonzero(mask)."
        )
    if not source.is_traced(indices):
        for extreme in (int(source.xp.min(indices)), int(source.xp.max(indices))):
            if not 0 <= extreme < n:
                raise ValueError(
                    f"{name} holds {extreme}, which is out of range. "
                    f"Pass indices from 0 to {n - 1}."
                )
    xp = backend.xp
    indices = xp.broadcast_to(backend.asarray(indices), (*batch, shape[-1]))
    return xp.astype(indices, backend.default_dtype("indexing"), copy=True)


def requested_count(
    name: str, count: Any, indices: Array | None, rank: int | None, size: int
) -> int | None:
    """How many columns, or rows, the arguments ask for; None if they leave it to the selector."""
    if count is not None:
        count = arguments.integer(name, count, high=size, limit="the number that A has")
    if indices is not None:
        if count not in (None, indices.shape[-1]):
            raise ValueError(
                f"{name} is {count}, but {indices.shape[-1]} indices were given. Leave {name} out."
            )
        count = indices.shape[-1]
    if count is not None and rank is not None and count < rank:
        raise ValueError(
            f"rank is {rank}, but {name} or its indices keep only {count}. "
            f"Keep at least {rank}, or lower rank."
        )
    return None if count is None else int(count)


def in_range(A: Matrix, indices: Array) -> Array:
    """For each batch item, whether all the column `indices` exist: traced ones may not."""
    return A.backend.xp.all((indices >= 0) & (indices < A.shape[-1]), axis=-1)


def run_selecting(
    selector: Selector, function: Callable[..., T], A: Matrix, *arrays: Any, **fixed: Any
) -> T:
    """`function(A, *arrays, selector=selector, **fixed)`, compiled if the selector allows."""
    if selector.compilable:
        return A.backend.run(function, A, *arrays, selector=selector, **fixed)
    return function(A, *arrays, selector=selector, **fixed)


def select_columns(A: Matrix, random: Random, *, selector: Selector, count: int) -> Picks:
    chosen = selector.columns(A, _useful(A, count, selector), random)
    return _fill_up(A, chosen, count, selector, random)


def select_rows(A: Matrix, columns: Span, random: Random, selector: Selector, count: int) -> Picks:
    chosen = selector.rows(A, columns, _useful(A, count, selector), random)
    return _fill_up(A.T, chosen, count, selector, random)


def select_both(
    A: Matrix, random: Random, selector: Selector, n_cols: int, n_rows: int
) -> tuple[Picks, Picks]:
    if not selector.compilable and type(selector).both is Selector.both:
        # Check the user's columns before anything is gathered with them.
        span = Span.of(A, select_columns(A, random, selector=selector, count=n_cols))
        return span, select_rows(A, span, random, selector, n_rows)
    counts = (_useful(A, count, selector) for count in (n_cols, n_rows))
    columns, rows = selector.both(A, next(counts), next(counts), random)
    return (
        _fill_up(A, columns, n_cols, selector, random),
        _fill_up(A.T, rows, n_rows, selector, random),
    )


def _useful(A: Matrix, count: int, selector: Selector) -> int:
    """No more than min(m, n) columns can be independent."""
    return count if selector.may_miss or not selector.reads_all else min(count, *A.shape[-2:])


def _fill_up(
    A: Matrix, chosen: Array | Picks, count: int, selector: Selector, random: Random
) -> Picks:
    """A selector's choice, made up to `count` by the longest other columns."""
    backend = A.backend
    if not selector.compilable and not isinstance(chosen, Picks):
        chosen = _checked_choice(A, chosen, _useful(A, count, selector), selector)
    picks = as_picks(chosen, selector)
    if selector.may_miss:
        return complete_low_rank_sample(A, Span.of(A, picks), random)
    if picks.count == count:
        return picks
    extra = backend.largest(
        backend.put(A.T.row_norms() * 1, picks.indices, -1.0), count - picks.count
    )
    indices = backend.xp.concat([picks.indices, extra], axis=-1)
    return Picks(indices, swaps=picks.swaps, own_sizes=picks.own_sizes)


def _checked_choice(A: Matrix, chosen: Any, count: int, selector: Selector) -> Array:
    xp = A.backend.xp
    name = f"The choice of selector {selector.name!r}"
    indices = column_indices(A, chosen, name)
    if indices.shape[-1] != count:
        raise ValueError(f"{name} has {indices.shape[-1]} indices. It must have {count}.")
    if not A.backend.is_traced(indices):
        ordered = xp.sort(indices, axis=-1)
        if xp.any(ordered[..., 1:] == ordered[..., :-1]):
            raise ValueError(f"{name} repeats an index. The indices must be distinct.")
    return indices

"""The rank that meets a tolerance.

Grow the rank until the error is small enough. The projections of that choice then give, with no
further pass over A, the exact error of every subset that backward elimination leaves, and so the
smallest rank that will do.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from gpucur import arguments
from gpucur.backends import Array, backend_of
from gpucur.fused import abs2, as_divisor, conj, householder_lq
from gpucur.linalg.singular import rough_svd
from gpucur.linalg.span import Span
from gpucur.matrices import Matrix, exact_norms
from gpucur.results import Approximation
from gpucur.results.residual import frobenius_error
from gpucur.selection.greedy.backward import by_importance

Result = TypeVar("Result", bound=Approximation)

_FIRST_RANK = 16
#: Relative errors below this many eps cannot be told from rounding.
_ROUNDING = 8


class Choice(NamedTuple):
    """Columns, maybe rows, and A's coordinates in their bases."""

    columns: Span
    rows: Span | None
    middle: Array


def require_alone(**sizes: Any) -> None:
    """Refuse the arguments that `tol` takes the place of."""
    if any(size is not None for size in sizes.values()):
        raise ValueError(
            f"tol chooses how many to keep, so it cannot be combined with {' or '.join(sizes)}. "
            "Pass rank to set a ceiling."
        )


def warn_below_rounding(tol: float, dtype: Any, outcome: str) -> None:
    advice = "Pass a larger tol, or a matrix of higher precision."
    message = f"tol={tol:g} is below the rounding error of {dtype}, {outcome}. {advice}"
    warnings.warn(message, RuntimeWarning, stacklevel=4)


def checked_tol(measured: Array, tol: Any) -> float:
    """`tol` as a float. `measured` is anything that was computed from the matrix's values."""
    if backend_of(measured).is_traced(measured):
        raise ValueError(
            "tol makes the result's shape depend on the values, which jit and vmap do not allow. "
            "Pass rank instead; a call outside jit finds a suitable one."
        )
    return arguments.real("tol", tol, low=0, high=1)


def meet_tolerance(
    A: Matrix,
    tol: float,
    ceiling: int | None,
    choose: Callable[[int], Choice],
    build: Callable[[Span, Span | None], Result],
    prune: bool,
) -> Result:
    """The result of about the smallest rank, up to `ceiling`, whose error is within `tol`.

    With `prune`, it is a subset of a larger choice; otherwise the selector runs at that rank.
    """
    backend = A.backend
    xp = backend.xp
    limit = min(ceiling or A.shape[-1], *A.shape[-2:])
    goal = max(tol, _ROUNDING * backend.eps(A.dtype))
    choice, errors = _large_enough(A, goal, limit, choose)
    worst, rank = float(xp.max(errors)), choice.columns.count
    if worst > goal:
        if rank == ceiling:
            return build(choice.columns, choice.rows)
        goal = 1.05 * worst
    orders, losses = backend.run(_subsets, A.norm(), choice, xp.full_like(errors, goal))
    too_few = xp.any(xp.reshape(errors[..., None] ** 2 + losses > goal**2, (-1, rank)), axis=0)
    rank = min(rank, 1 + int(xp.count_nonzero(too_few)))
    if prune:
        result = build(*backend.run(_prune, choice, orders, rank=rank))
    else:
        result = _first_within(A, goal, rank, limit, lambda rank: build(*choose(rank)[:2]))
    if goal > tol and (reached := _worst_error(A, result)) > tol:
        warn_below_rounding(tol, A.dtype, f"and the relative error is {reached:.1e}")
    return result


def _large_enough(
    A: Matrix, goal: float, limit: int, choose: Callable[[int], Choice]
) -> tuple[Choice, Array]:
    """A choice that meets `goal`, or the best there can be, and its relative errors."""
    backend = A.backend
    eps = backend.eps(A.dtype)
    rank = min(_FIRST_RANK, limit)
    precise = goal**2 < 1e4 * eps or not exact_norms(A)
    history: list[tuple[int, float]] = []
    while True:
        choice = choose(rank)
        errors = backend.run(_relative_error, A, choice, precise=precise)
        history.append((rank, float(backend.xp.max(errors))))
        if history[-1][1] <= goal or rank == limit or _has_stalled(history, eps):
            return choice, errors
        rank = min(_next_rank(history, goal), limit)


def _next_rank(history: list[tuple[int, float]], goal: float) -> int:
    """Extrapolate the last two errors as a power law, and grow by a factor from 1.5 to 4."""
    rank, error = history[-1]
    if len(history) == 1:
        return 2 * rank
    earlier_rank, earlier_error = history[-2]
    slope = math.log(earlier_error / error) / math.log(rank / earlier_rank)
    needed = math.log(error / goal) / max(slope, 1e-3) + math.log(1.15)
    # Few distinct ranks, so that JAX can reuse what it compiled.
    factor = next((factor for factor in (1.5, 2, 3) if math.log(factor) >= needed), 4)
    return int(factor * rank)


def _has_stalled(history: list[tuple[int, float]], eps: float) -> bool:
    """Whether the error is near rounding level and a larger rank did not lower it."""
    return len(history) > 1 and 0.98 * history[-2][1] < history[-1][1] < 200 * eps


def _first_within(
    A: Matrix, goal: float, rank: int, limit: int, decompose: Callable[[int], Result]
) -> Result:
    history: list[tuple[int, float]] = []
    while True:
        result = decompose(rank)
        history.append((rank, _worst_error(A, result)))
        if history[-1][1] <= goal or rank == limit or _has_stalled(history, A.backend.eps(A.dtype)):
            return result
        rank = min(rank + 1 + rank // 10, limit)


def _worst_error(A: Matrix, result: Approximation) -> float:
    errors = A.backend.run(frobenius_error, A, *result._two_factors())
    return float(A.backend.xp.max(errors / as_divisor(A.norm())))


def _relative_error(A: Matrix, choice: Choice, precise: bool) -> Array:
    """Pythagoras needs no pass over A, but cannot see below the square root of eps."""
    backend = A.backend
    xp = backend.xp
    columns, rows, middle = choice
    norm = as_divisor(A.norm())
    if precise:
        right = middle if rows is None else middle @ rows.basis.Q
        return frobenius_error(A, columns.basis.Q.mT, right) / norm
    kept = xp.sum(abs2(middle / norm[..., None, None]), axis=(-2, -1))
    return xp.sqrt(xp.abs((A.norm() / norm) ** 2 - kept) + 50 * backend.eps(A.dtype))


def _subsets(norm: Array, choice: Choice, goal: Array) -> tuple[list[Array], Array]:
    """Each side's order of importance, and the squared error added by keeping only 1, 2, ..."""
    backend = choice.columns.backend
    xp = backend.xp
    scale = as_divisor(norm)[..., None, None]
    middle = choice.middle / scale
    orders = []
    for span in choice[:2]:
        if span is not None:
            factor = span.basis.factor / scale
            target = rough_svd(backend, middle)
            orders.append(by_importance(backend, factor, target, goal, span.count - 1))
            # In this basis, the first j vectors span the j most important columns.
            nested = householder_lq(backend.take_rows(factor, orders[-1]))[1]
            middle = (conj(nested) @ middle).mT
    squares = abs2(middle)
    if choice.rows is None:
        added = xp.sum(squares, axis=-2)
    else:
        added = xp.sum(xp.tril(squares), axis=-1) + xp.sum(xp.triu(squares, k=1), axis=-2)
    # Sum from the small end, so that nothing cancels.
    later = xp.cumulative_sum(xp.flip(added, axis=-1), axis=-1, include_initial=True)
    return orders, xp.flip(later[..., :-1], axis=-1)


def _prune(choice: Choice, orders: list[Array], rank: int) -> tuple[Span, Span | None]:
    columns = choice.columns.subset(orders[0][..., :rank])
    return columns, None if choice.rows is None else choice.rows.subset(orders[1][..., :rank])

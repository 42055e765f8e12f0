"""Upper bounds on a projection's relative error, on which a tolerance's promise rests."""

import math

from gpucur.backends import Array, Random, backend_of
from gpucur.fused import as_divisor, fusible, scaled_norms
from gpucur.linalg.projection import frobenius_error
from gpucur.linalg.sweep.errors import Reach, errors_after, total_left
from gpucur.linalg.sweep.pool import Rule
from gpucur.linalg.sweep.rounds import State, extend_until, unit_of
from gpucur.matrices import Matrix, exact_norms, exactly
from gpucur.matrices.finite import largest_of

#: An operator's norms come from 48 Gaussian probes. Their estimate is below half the truth, or
#: above 1.6 times it, with no more chance than chi-square with 48 degrees of freedom is below 12 or
#: above 123. That is under 1e-7 each.
_TOO_LOW, _TOO_HIGH = 2, 1.6


def confirmed_sweep(
    A: Matrix, state: State, random: Random, reach: Reach, limit: int, rule: Rule
) -> tuple[State, Array]:
    """`state`, extended to `reach` or up to `limit`; and bounds on its errors after each pick."""
    backend = A.backend
    goal = reach.goal
    measure = state.sketch is not None and must_measure(A, goal)
    if not exact_norms(A):
        reach = reach._replace(goal=goal / _TOO_LOW)
    while True:
        state = extend_until(A, state, random, reach, limit, rule)
        errors = backend.run(error_bounds, A, state, measure=measure)
        if state.exhausted or int(state.done) == limit:
            return state, errors
        if (reached := largest_of(errors[..., -1])) <= goal:
            return state, errors
        # The sweep's own estimate was too low.
        reach = reach._replace(goal=0.9 * reach.goal * goal / reached)


def error_bounds(A: Matrix, state: State, *, measure: bool) -> Array:
    """After each pick. To `measure` takes one pass."""
    gains = state.gains[..., 0]
    left = total_left(state.squares)
    if state.sketch is not None:
        Q, R = (A.backend.filled(X, state.done) for X in (state.Q, state.R))
        gains, left = confirmed(A, Q, R, gains, left, measure)
    return errors_after(gains, left)


def must_measure(A: Matrix, aim: float) -> bool:
    """Whether Pythagoras, which needs no pass over A, cannot tell an error of this size."""
    return aim**2 < 20 * _cancellation(A) or not exact_norms(A)


def confirmed(
    A: Matrix, Q: Array, R: Array, gains: Array, left: Array, measure: bool
) -> tuple[Array, Array]:
    """The squared norms of R's rows and a bound on that of `A - Q.T @ R`, both relative.

    `gains` and `left` are those squares as Pythagoras gives them.
    """
    if not measure:
        return gains, left + _cancellation(A)
    return _relative(gains, _absolute_error(_for_rank(A, R.shape[-2]), Q.mT, R), A.norm())


@fusible
def _relative(gains: Array, error: Array, norm: Array) -> tuple[Array, Array]:
    """An operator's norm is an estimate too, but the sum of all the squares is its square."""
    left = (error / as_divisor(norm)) ** 2
    total = as_divisor(backend_of(gains).xp.sum(gains, axis=-1) + left)
    return gains / total[..., None], left / total


def measured_error(A: Matrix, left: Array, right: Array) -> Array:
    """Of `left @ right`, which need be no projection. It takes one pass."""
    A = _for_rank(A, right.shape[-2])
    least_norm = A.norm() if exact_norms(A) else A.norm() / _TOO_HIGH
    return _absolute_error(A, left, right) / as_divisor(least_norm)


def norm_behind(A: Matrix, R: Array, left: Array) -> Array:
    """As a divisor, the norm of A to which `confirmed` has made `left` relative."""
    if exact_norms(A):
        return unit_of(A)
    kept = scaled_norms(scaled_norms(R, -1), -1)
    return as_divisor(kept / as_divisor(1 - left) ** 0.5)[..., None, None]


def _for_rank(A: Matrix, rank: int) -> Matrix:
    """At a high rank, an operator's exact norms cost about as many products as the choice did."""
    return exactly(A) if 8 * rank >= min(A.shape[-2:]) else A


def _absolute_error(A: Matrix, left: Array, right: Array) -> Array:
    return frobenius_error(A, left, right) * (1 if exact_norms(A) else _TOO_LOW)


def _cancellation(A: Matrix) -> float:
    """What rounding may hide in the difference of A's squared norm and its projection's."""
    return (50 + 2 * math.sqrt(A.shape[-2])) * A.backend.eps(A.dtype)

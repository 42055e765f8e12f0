"""Upper bounds on a projection's relative error, on which a tolerance's promise rests."""

import math

from gpucur.backends import Array, Random
from gpucur.fused import as_divisor, at_least
from gpucur.linalg.projection import frobenius_error
from gpucur.linalg.sweep.errors import Reach, errors_after
from gpucur.linalg.sweep.pool import Rule
from gpucur.linalg.sweep.rounds import State, extend_until
from gpucur.matrices import Matrix, exact_norms, exactly
from gpucur.matrices.finite import largest_of

#: An operator's error comes from 48 Gaussian probes. The chance that their estimate is below half
#: the truth is at most that of chi-square with 48 degrees of freedom below 12, which is 3e-8.
_PROBES_MARGIN = 2


def confirmed_sweep(
    A: Matrix, state: State, random: Random, reach: Reach, limit: int, rule: Rule
) -> tuple[State, Array]:
    """`state`, extended to `reach` or up to `limit`; and bounds on its errors after each pick."""
    backend, goal = A.backend, reach.goal
    measure = state.sketch is not None and must_measure(A, goal)
    if not exact_norms(A):
        reach = reach._replace(goal=goal / _PROBES_MARGIN)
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
    gains, left = state.gains[..., 0], A.backend.xp.sum(at_least(state.squares, 0.0), axis=-1)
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
    left = measured_error(A, Q.mT, R) ** 2
    # An operator's norm is an estimate too, but this sum is its square.
    total = as_divisor(A.backend.xp.sum(gains, axis=-1) + left)
    return gains / total[..., None], left / total


def measured_error(A: Matrix, left: Array, right: Array) -> Array:
    """Of `left @ right`, over `A.norm()`. It takes one pass."""
    # From this rank on, an operator's exact norms cost about as many products as the choice did.
    measured = exactly(A) if 8 * right.shape[-2] >= min(A.shape[-2:]) else A
    margin = 1 if exact_norms(measured) else _PROBES_MARGIN
    return margin * frobenius_error(measured, left, right) / as_divisor(A.norm())


def _cancellation(A: Matrix) -> float:
    """What rounding may hide in the difference of A's squared norm and its projection's."""
    return (50 + 2 * math.sqrt(A.shape[-2])) * A.backend.eps(A.dtype)

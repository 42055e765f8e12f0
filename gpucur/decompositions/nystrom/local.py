"""Select the landmarks and form the factor, in the memory of this process or its device."""

from gpucur.backends import Array, Random
from gpucur.decompositions.indices import in_range, run_selecting, select_columns
from gpucur.decompositions.nystrom import definiteness, factors
from gpucur.decompositions.nystrom.factors import CORES, Factor
from gpucur.decompositions.nystrom.request import Request
from gpucur.decompositions.nystrom.tolerance import pivot_until, select_until
from gpucur.linalg.span import Picks
from gpucur.matrices import Matrix
from gpucur.selection import Selector
from gpucur.selection.cholesky import PivotRule


def require_room(K: Matrix, request: Request) -> None:
    factors.require_room(K, request.size if request.tol is None else 1)


def factorise(K: Matrix, diagonal: Array, goal: Array, request: Request) -> tuple[Factor, Array]:
    """The factor, and for each batch item whether K still looks positive semidefinite."""
    fixed, (chooser, count, _, indices, core, random) = K.backend.constant(K), request
    run, valid = K.backend.run, True

    def selected(selector: Selector, size: int) -> Factor:
        factors.require_room(K, size)
        chosen = run_selecting(selector, select, fixed, random, count=size)
        if selector.may_miss:
            return run(factors.complete_low_rank_landmarks, fixed, diagonal, chosen, core=core)
        return run(CORES[core], fixed, diagonal, chosen)

    if indices is not None:
        factor, valid = run(CORES[core], fixed, diagonal, indices), in_range(K, indices)
    elif isinstance(chooser, PivotRule):
        if goal is None:
            factor = run(factors.by_pivoting, fixed, diagonal, random, rule=chooser, count=count)
        else:
            factor = pivot_until(fixed, diagonal, random, chooser, goal, count)
        if core == "modified":
            valid = definiteness.after(diagonal, factor.lowest).require()
            factor = run(factors.modified, fixed, diagonal, factor.indices)
    elif goal is None:
        factor = selected(chooser, count)
    else:
        factor = select_until(fixed, lambda size: selected(chooser, size), goal, count)
    valid = definiteness.after(diagonal, factor.lowest).require() & valid
    return factors.differentiable(K, factor, core), valid


def select(K: Matrix, random: Random, *, selector: Selector, count: int) -> Array:
    if selector.compilable:
        return Picks.given(selector.columns(K, count, random)).indices
    return select_columns(K, random, selector=selector, count=count).indices

"""Select the landmarks and form the factor, in the memory of this process or its device."""

from typing import Any

from gpucur.backends import Array, Random
from gpucur.decompositions.indices import in_range, run_selecting, select_columns
from gpucur.decompositions.nystrom import definiteness, factors
from gpucur.decompositions.nystrom.factors import CORES, Factor
from gpucur.decompositions.nystrom.request import Request
from gpucur.decompositions.nystrom.tolerance import pivot_until, select_until
from gpucur.fused import real_part, squared_norms
from gpucur.linalg.span import Picks
from gpucur.matrices import Matrix, require_memory
from gpucur.selection import SELECTORS, Selector
from gpucur.selection.cholesky import PivotRule, RPCholesky


def require_room(K: Matrix, request: Request) -> None:
    n, count = K.shape[-1], request.size if request.tol is None else 1
    factors.require_room(K, count)
    if request.core == "modified":
        require_memory(K, 5 * n * count, f"The modified core of {count:,} columns")
    if request.indices is None and isinstance(request.chooser, Selector):
        require_memory(K, request.chooser.workspace(n, n, count), f"Choosing {count:,} columns")


def factorise(K: Matrix, diagonal: Array, goal: Array, request: Request) -> tuple[Factor, Array]:
    """The factor, and for each batch item whether K still looks positive semidefinite."""
    if request.points is not None:
        return _on_points(K, request.points)
    fixed, (chooser, count, _, indices, core, random, _) = K.backend.constant(K), request
    run, valid = K.backend.run, True

    def selected(selector: Selector, size: int) -> Factor:
        factors.require_room(K, size)
        chosen = run_selecting(selector, select, fixed, random, count=size)
        if selector.may_miss or selector.name in SELECTORS:
            options = {"core": core, "may_miss": selector.may_miss}
            return run(factors.completed, fixed, diagonal, chosen, **options)
        return run(CORES[core], fixed, diagonal, chosen)

    if indices is not None:
        factor, valid = run(CORES[core], fixed, diagonal, indices), in_range(K, indices)
    elif isinstance(chooser, PivotRule):
        if goal is None:
            factor = run(factors.by_pivoting, fixed, diagonal, random, rule=chooser, count=count)
        else:
            factor = pivot_until(fixed, diagonal, random, chooser, goal, count)
        if core == "modified":
            valid = definiteness.after(K, diagonal, factor.lowest).require()
            factor = run(factors.modified, fixed, diagonal, factor.indices)
    elif goal is None:
        factor = selected(chooser, count)
    else:
        factor = select_until(fixed, lambda size: selected(chooser, size), goal, count)
    valid = definiteness.after(K, diagonal, factor.lowest).require() & valid
    return factors.differentiable(K, factor, core), valid


def _on_points(K: Any, points: Any) -> tuple[Factor, Array]:
    """As columns of the kernel of the landmarks and K's points together."""
    backend, count = K.backend, points.shape[-1]
    both = K.on(backend.xp.concat([points.X, K.X], axis=-2), None)
    indices = backend.xp.broadcast_to(backend.arange(count), (*K.shape[:-2], count))
    diagonal, valid = definiteness.checked_diagonal(both)
    request = Request(RPCholesky(), count, None, indices, "standard", backend.random(0))
    factor, sound = factorise(both, diagonal, None, request)
    own = backend.xp.sum(
        real_part(points.diagonal()) - squared_norms(factor.R[..., :count], -2), axis=-1
    )
    return factor._replace(
        indices=None, R=factor.R[..., count:], error=factor.error - own
    ), valid & sound


def select(K: Matrix, random: Random, *, selector: Selector, count: int) -> Array:
    if selector.compilable:
        return Picks.given(selector.columns(K, count, random)).indices
    return select_columns(K, random, selector=selector, count=count).indices

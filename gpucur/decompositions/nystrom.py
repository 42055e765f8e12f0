"""The Nystrom approximation."""

import warnings
from typing import Any

from gpucur import arguments
from gpucur.backends import Array, Random
from gpucur.decompositions import definiteness, nystrom_factors
from gpucur.decompositions.indices import (
    column_indices,
    in_range,
    requested_count,
    run_selecting,
    select_columns,
)
from gpucur.decompositions.nystrom_factors import Factor, require_room
from gpucur.decompositions.nystrom_tolerance import pivot_until, select_until
from gpucur.decompositions.tolerance import checked_tol
from gpucur.linalg.functions import checked_rank
from gpucur.linalg.span import Span
from gpucur.matrices import Matrix, as_matrix, nan_unless
from gpucur.results import Nystrom
from gpucur.selection import SELECTORS, Selector, as_selector
from gpucur.selection.cholesky import PivotedCholesky, PivotRule, RPCholesky
from gpucur.selection.uniform import Uniform

_METHODS: dict[str, Selector | PivotRule] = {
    "rpcholesky": RPCholesky(),
    "pivoted_cholesky": PivotedCholesky(),
    "uniform": Uniform(),
    **SELECTORS,
}
_CORES = {"standard": nystrom_factors.standard, "modified": nystrom_factors.modified}


def nystrom(
    K: Any,
    rank: int | None = None,
    *,
    tol: float | None = None,
    n_cols: int | None = None,
    method: str | Selector = "auto",
    indices: Any = None,
    core: str = "standard",
    rng: Any = None,
) -> Nystrom:
    """Approximate a positive semidefinite matrix by some of its columns: `K ~ F @ F^H`.

    The default method is accelerated randomly pivoted Cholesky (Epperly, Tropp and Webber, 2024).
    It evaluates about `(rank + 1) n` entries, and takes O(n rank^2) time and little more memory
    than the factor.

    Parameters
    ----------
    K : KernelMatrix or array, shape (..., n, n)
    rank : int, optional
        How many columns to keep. With `tol`, it is a ceiling.
    tol : float, optional
        Use about the smallest rank with `trace(K - result) <= tol * trace(K)`. Not under `jit`,
        and not with `n_cols` or `indices`.
    n_cols : int, optional
        How many columns to keep, if more than `rank`.
    method : str or Selector
        "rpcholesky" (which "auto" means), "pivoted_cholesky" or "uniform"; or a selector of `cur`,
        which reads all of K several times.
    indices : sequence of int, optional
        The columns to keep, in place of a method.
    core : {"standard", "modified"}
        "standard" is `C pinv(W) C^H`, where W is the part of K that C and `C^H` share. "modified"
        is `P K P`, where P projects onto C (Anderson and others, 2015): more accurate, for one
        pass over all of K.
    rng : None, int, numpy.random.Generator or JAX key

    Returns
    -------
    Nystrom

    Examples
    --------
    >>> import gpucur, numpy as np
    >>> X = np.random.default_rng(0).normal(size=(2000, 2))
    >>> f = gpucur.nystrom(gpucur.KernelMatrix(X, gamma=0.5), rank=100, rng=0)
    >>> f.factor.shape, bool(f.trace_error < 1e-4 * 2000)
    ((2000, 100), True)
    """
    matrix = as_matrix(K, "K")
    backend = matrix.backend
    n = matrix.shape[-1]
    if matrix.shape[-2] != n:
        raise ValueError(
            f"K must be square, got shape {matrix.shape}. For points, pass "
            "gpucur.KernelMatrix(points); for a rectangular matrix, use gpucur.cur."
        )
    core = arguments.choice("core", core, _CORES)
    chooser = as_selector(method, "rpcholesky", _METHODS)
    random = backend.random(rng)
    rank = None if rank is None else checked_rank(matrix, rank)
    if tol is not None and (n_cols is not None or indices is not None):
        raise ValueError(
            "tol chooses the number of columns, so it cannot be combined with n_cols or indices. "
            "Pass rank to set a ceiling."
        )
    indices = None if indices is None else column_indices(matrix, indices, "indices")
    count = requested_count("n_cols", n_cols, indices, rank, n)
    if count is None and tol is None:
        raise ValueError("Say how large the result should be: pass rank, tol or indices.")
    require_room(matrix, count if count and tol is None else 1)
    fixed = backend.constant(matrix)
    diagonal, verdict = backend.run(definiteness.before, fixed, backend.random(0))
    valid = verdict.require()

    def from_indices(chosen: Array) -> Factor:
        return backend.run(_CORES[core], fixed, diagonal, chosen)

    def selected(selector: Selector, size: int) -> Factor:
        require_room(matrix, size)
        return from_indices(run_selecting(selector, _select, fixed, random, count=size))

    if tol is not None:
        goal = checked_tol(valid, tol) * backend.xp.sum(diagonal, axis=-1)
    if indices is not None:
        factor, valid = from_indices(indices), valid & in_range(matrix, indices)
    elif isinstance(chooser, PivotRule):
        if count and tol is None:
            factor = backend.run(
                nystrom_factors.by_pivoting, fixed, diagonal, random, rule=chooser, count=count
            )
        else:
            factor = pivot_until(fixed, diagonal, random, chooser, goal, rank or n)
        if core == "modified":
            valid = valid & definiteness.after(diagonal, factor.lowest).require()
            factor = from_indices(factor.indices)
    elif count and tol is None:
        factor = selected(chooser, count)
    else:
        factor = select_until(fixed, lambda size: selected(chooser, size), goal, rank or n)
    valid = valid & definiteness.after(diagonal, factor.lowest).require()
    if tol is not None and factor.indices.shape[-1] != rank and backend.xp.any(factor.error > goal):
        warnings.warn(
            f"tol={tol:g} is below the rounding error of {matrix.dtype}, and was not met. "
            "Pass a larger tol, or a matrix of higher precision.",
            RuntimeWarning,
            stacklevel=2,
        )
    factor = nystrom_factors.differentiable(matrix, factor, core)
    name = chooser.name if indices is None else "given"
    return Nystrom(
        factor.indices,
        backend.adjoint(nan_unless(valid, factor.R)),
        nan_unless(valid, backend.xp.clip(factor.error, min=0.0)),
        factor.mixer,
        matrix.landmarks(factor.indices),
        name,
        core,
    )


def _select(K: Matrix, random: Random, *, selector: Selector, count: int) -> Array:
    if selector.compilable:
        chosen = selector.columns(K, count, random)
        return chosen.indices if isinstance(chosen, Span) else chosen
    return select_columns(K, random, selector=selector, count=count).indices

"""The Nystrom approximation."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

from gpucur import arguments
from gpucur.fused import adjoint
from gpucur.backends import Array, Random
from gpucur.backends.progress import shown
from gpucur.decompositions import definiteness, nystrom_factors, nystrom_remote
from gpucur.decompositions.indices import (
    column_indices,
    in_range,
    requested_count,
    run_selecting,
    select_columns,
)
from gpucur.decompositions.nystrom_factors import CORES, Factor, require_room
from gpucur.decompositions.nystrom_tolerance import pivot_until, select_until
from gpucur.decompositions.tolerance import checked_tol
from gpucur.inputs.conversion import as_matrix
from gpucur.linalg.functions import checked_rank
from gpucur.linalg.span import Picks
from gpucur.matrices import Matrix, nan_unless
from gpucur.results import Nystrom
from gpucur.results.remote import RemoteNystrom
from gpucur.selection import SELECTORS, Selector, as_selector
from gpucur.selection.cholesky import PivotedCholesky, PivotRule, RPCholesky

_METHODS: dict[str, Selector | PivotRule] = {
    "rpcholesky": RPCholesky(),
    "pivoted_cholesky": PivotedCholesky(),
    **SELECTORS,
}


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
    progress: bool = False,
) -> Nystrom:
    """Approximate a positive semidefinite matrix by some of its columns: `K ~ F @ F^H`.

    The default method is accelerated randomly pivoted Cholesky (Epperly, Tropp and Webber, 2024).
    It evaluates about `(rank + 1) n` entries, and takes O(n rank^2) time and little more memory
    than the factor.

    Parameters
    ----------
    K : KernelMatrix or any other matrix, shape (..., n, n)
        If the points of a `KernelMatrix` are a Dask array, so is the factor.
    rank : int, optional
        How many columns to keep. With `tol`, it is a ceiling.
    tol : float, optional
        Use about the smallest rank with `trace(K - result) <= tol * trace(K)`. Not under `jit`,
        and not with `n_cols` or `indices`.
    n_cols : int, optional
        How many columns to keep. By default `rank`, or twice that for a selector that oversamples.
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
    progress : bool
        Show a progress bar.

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
    core = arguments.choice("core", core, CORES)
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
    if tol is None and indices is None and isinstance(chooser, Selector):
        chooser, planned, _ = chooser.plan(rank, count, count)
        count = min(planned, n)
    count = count or rank
    if count is None and tol is None:
        raise ValueError("Say how large the result should be: pass rank, tol or indices.")
    name = chooser.name if indices is None else "given"
    request = _Request(chooser, count if tol is None else rank or n, indices, core, random)
    remote = matrix.remote()
    stays = remote is not None and core == "standard" and name in ("rpcholesky", "uniform", "given")
    if not stays:
        require_room(matrix, request.count if tol is None else 1)
    with shown(progress, "nystrom"):
        diagonal, verdict = backend.run(
            definiteness.before, backend.constant(matrix), backend.random(0)
        )
        valid, goal = verdict.require(), None
        if tol is not None:
            goal = checked_tol(valid, tol) * backend.xp.sum(diagonal, axis=-1)
        if stays and (goal is None or name == "rpcholesky"):
            factor = _remote_factor(remote, diagonal, goal, request)
        else:
            factor, sound = _factor(backend.constant(matrix), diagonal, goal, request)
            factor, valid = nystrom_factors.differentiable(matrix, factor, core), valid & sound
    if tol is not None and factor.indices.shape[-1] != rank and backend.xp.any(factor.error > goal):
        warnings.warn(
            f"tol={tol:g} is below the rounding error of {matrix.dtype}, and was not met. "
            "Pass a larger tol, or a matrix of higher precision.",
            RuntimeWarning,
            stacklevel=2,
        )
    landmarks = matrix.landmarks(factor.indices)
    rest = (
        nan_unless(valid, backend.xp.clip(factor.error, min=0.0)),
        factor.mixer,
        landmarks,
        name,
        core,
    )
    if remote is not None and core == "standard":
        return RemoteNystrom(factor.indices, remote.features(landmarks, factor.mixer), *rest)
    features = adjoint(nan_unless(valid, factor.R))
    return Nystrom(factor.indices, features, *rest, _frame=replace(matrix.frame, sparse=None))


class _Request(NamedTuple):
    chooser: Selector | PivotRule
    #: How many landmarks; with a goal, the most.
    count: Any
    indices: Array | None
    core: str
    random: Random


def _factor(K: Matrix, diagonal: Array, goal: Array, request: _Request) -> tuple[Factor, Array]:
    """The factor, and for each batch item whether K still looks positive semidefinite."""
    backend, (chooser, count, indices, core, random) = K.backend, request

    def from_indices(chosen: Array) -> Factor:
        return backend.run(CORES[core], K, diagonal, chosen)

    def selected(selector: Selector, size: int) -> Factor:
        require_room(K, size)
        chosen = run_selecting(selector, _select, K, random, count=size)
        if selector.may_miss:
            return backend.run(nystrom_factors.spanning, K, diagonal, chosen, core=core)
        return from_indices(chosen)

    valid = True
    if indices is not None:
        factor, valid = from_indices(indices), in_range(K, indices)
    elif isinstance(chooser, PivotRule):
        if goal is None:
            factor = backend.run(
                nystrom_factors.by_pivoting, K, diagonal, random, rule=chooser, count=count
            )
        else:
            factor = pivot_until(K, diagonal, random, chooser, goal, count)
        if core == "modified":
            valid = definiteness.after(diagonal, factor.lowest).require()
            factor = from_indices(factor.indices)
    elif goal is None:
        factor = selected(chooser, count)
    else:
        factor = select_until(K, lambda size: selected(chooser, size), goal, count)
    return factor, definiteness.after(diagonal, factor.lowest).require() & valid


def _remote_factor(K: Any, diagonal: Array, goal: Array, request: _Request) -> Factor:
    """All of a factor but `R`."""
    chooser, count, indices, _, random = request
    if indices is None and isinstance(chooser, Selector):
        indices = _select(K, random, selector=chooser, count=count)
    if indices is None:
        found = nystrom_remote.by_pivoting(K, diagonal, random, count, goal)
    else:
        found = nystrom_remote.given(K, diagonal, indices)
    return Factor(found.indices, None, found.mixer, found.residual.sum(), found.residual.min())


def _select(K: Matrix, random: Random, *, selector: Selector, count: int) -> Array:
    if selector.compilable:
        return Picks.given(selector.columns(K, count, random)).indices
    return select_columns(K, random, selector=selector, count=count).indices

"""The Nystrom approximation."""

from dataclasses import replace
from typing import Any, Literal, cast

from gpucur.backends import Array, entry_point
from gpucur.backends.progress import shown
from gpucur.decompositions.nystrom import definiteness, local, remote
from gpucur.decompositions.nystrom.factors import Factor
from gpucur.decompositions.nystrom.request import Request, as_square, landmark_points
from gpucur.decompositions.nystrom.tolerance import warn_if_unmet
from gpucur.fused import adjoint, at_least, real_part
from gpucur.matrices import Matrix, nan_unless, present
from gpucur.results import Nystrom
from gpucur.results.remote import RemoteNystrom
from gpucur.selection import Selector
from gpucur.typing import ArrayLike, MatrixLike, NystromMethod, Rng


@entry_point
def nystrom(
    K: MatrixLike,
    rank: int | None = None,
    *,
    tol: float | None = None,
    n_cols: int | None = None,
    method: NystromMethod | Selector = "auto",
    indices: ArrayLike | None = None,
    landmarks: MatrixLike | None = None,
    core: Literal["standard", "modified"] = "standard",
    rng: Rng = None,
    progress: bool = False,
) -> Nystrom:
    """Approximate a positive semidefinite matrix by some of its columns: `K ~ F @ F^H`.

    The default method takes the pivots that lower the trace most (Fornace and Lindsey, 2024), as
    estimated on random pools. It evaluates about `(rank + 1) n` entries beyond the pools' own, and
    takes O(n rank^2) time and little more memory than the factor.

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
        "greedy_cholesky" (which "auto" means), "rpcholesky", "pivoted_cholesky" or "uniform"; or a
        selector of `cur`, which reads all of K several times.
    indices : sequence of int, optional
        The columns to keep, in place of a method.
    landmarks : array, shape (..., k, d), optional
        Points to use instead, such as cluster centres. They need not be among those of `K`.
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
    matrix = as_square(K)
    if landmarks is None:
        request = Request.of(matrix, rank, tol, n_cols, method, indices, core, rng)
    else:
        request = Request.on_points(
            matrix, landmarks, rank, core, tol=tol, n_cols=n_cols, indices=indices
        )
    path = remote if remote.suits(matrix, request) else local
    path.require_room(matrix, request)
    with shown(progress, "nystrom"):
        diagonal, valid = definiteness.checked_diagonal(matrix)
        goal = request.goal(diagonal, valid)
        factor, sound = path.factorise(matrix, diagonal, goal, request)
    if tol is not None and factor.indices.shape[-1] != rank:
        warn_if_unmet(matrix, factor, goal, tol)
    return _wrapped(matrix, factor, diagonal, valid & sound, request)


def _wrapped(K: Matrix, factor: Factor, diagonal: Array, valid: Array, request: Request) -> Nystrom:
    points = request.points or landmark_points(K, factor.indices)
    lazy = remote.on_cluster(K) and request.core == "standard"
    F, error = K.backend.run(_marked, valid, None if lazy else factor.R, factor.error)
    return (RemoteNystrom if lazy else Nystrom)(
        factor.indices,
        cast(Any, K).factor(points, factor.mixer) if lazy else F,
        trace_error=error,
        _mixer=factor.mixer,
        _landmarks=points,
        _diagonal=K.backend.with_derivative(diagonal, lambda K: real_part(K.diagonal()), K),
        _present=present(K),
        method=request.name,
        core=request.core,
        _frame=replace(K.frame, sparse=None),
    )


def _marked(valid: Array, R: Array | None, error: Array) -> tuple[Array, Array]:
    F = None if R is None else adjoint(nan_unless(valid, R))
    return F, nan_unless(valid, at_least(error, 0.0))

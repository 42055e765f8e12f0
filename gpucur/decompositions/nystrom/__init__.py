"""The Nystrom approximation."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

from gpucur import arguments
from gpucur.backends import Array, copy_arrays, entry_point
from gpucur.backends.progress import shown
from gpucur.decompositions.nystrom import factors, sketch
from gpucur.decompositions.nystrom.tolerance import Factorised, trials
from gpucur.decompositions.tolerance.search import meet_tolerance, require_alone
from gpucur.fused import adjoint, as_divisor, at_least, real_part
from gpucur.inputs.operator import Operator
from gpucur.inputs.outputs import as_outputs
from gpucur.kernel_matrices.landmarks import Factor, Landmarks, features_of, is_distributed
from gpucur.linalg import definiteness
from gpucur.linalg.sweep.goal import Goal
from gpucur.matrices import Matrix, nan_unless, present, require_memory
from gpucur.results import Nystrom
from gpucur.results.decomposition import Decomposition
from gpucur.results.remote import RemoteNystrom
from gpucur.selection import Selector
from gpucur.selection.landmarks import choose_landmarks
from gpucur.selection.landmarks.request import Request, as_chooser, as_square
from gpucur.selection.landmarks.rules import ByWeight
from gpucur.selection.landmarks.tolerance import require_room
from gpucur.selection.steering import Names, Wishes
from gpucur.typing import ArrayLike, Indices, MatrixLike, NystromMethod, Rng

#: In eps, the relative trace error at which more landmarks may only add rounding error.
_ROUNDING = 100


@entry_point
def nystrom(
    K: MatrixLike | Operator,
    rank: int | None = None,
    *,
    tol: float | None = None,
    n_cols: int | None = None,
    method: NystromMethod | Literal["sketch"] | Selector = "auto",
    indices: Indices | None = None,
    exclude: Indices | None = None,
    start: Decomposition | None = None,
    landmarks: MatrixLike | None = None,
    weight: ArrayLike | None = None,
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
    K : KernelMatrix, Operator or any other matrix, shape (..., n, n)
        If the points of a `KernelMatrix` are a Dask array, so is the factor.
    rank : int, optional
        How many columns to keep. With `tol`, it is a ceiling.
    tol : float, optional
        Use about the smallest rank with `trace(K - result) <= tol * trace(K)`. Under `jit` it needs
        a ceiling, and the result has that size. It cannot be combined with `n_cols`.
    n_cols : int, optional
        How many columns to keep. By default `rank`, or twice that for a selector that oversamples.
    method : str or Selector
        "greedy_cholesky" (which "auto" means), "rpcholesky", "pivoted_cholesky" or "uniform"; or a
        selector of `cur`, which reads all of K several times. "sketch" keeps no columns, but takes
        `rank` random products. It is the only method for an `Operator`.
    indices : sequence of int or of labels, optional
        Columns to keep. They come first, and any more that `rank` or `tol` asks for are chosen to
        suit them.
    exclude : sequence of int or of labels, or boolean mask, optional
        Columns that are never chosen. They are still approximated.
    start : result, optional
        An earlier result, of a matrix of this shape. Its landmarks stay, but for those that are
        worth exchanging. It gives the rank, if that is left out.
    landmarks : array, shape (..., k, d), optional
        Points to use instead, such as cluster centres. They need not be among those of `K`.
    weight : array, shape (..., n) or (..., n, p), optional
        If K is `H.T @ H`, keep the columns of H that best explain `H @ weight`.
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
    sizes = {"tol": tol, "n_cols": n_cols, "start": start, "landmarks": landmarks}
    steers = {"indices": indices, "exclude": exclude}
    if isinstance(K, Operator) or (isinstance(method, str) and method == "sketch"):
        others = sizes | steers | {"weight": weight, "core": None if core == "standard" else core}
        _require_only_rank("A sketch", rank, None if method == "sketch" else method, others)
        with shown(progress, "nystrom"):
            if isinstance(K, Operator):
                return sketch.of_operator(K, rank, rng)
            return sketch.of_matrix(as_square(K), rank, rng)
    matrix = as_square(K)
    core = arguments.choice("core", core, factors.CORES)
    chooser = as_chooser(method, "greedy_cholesky")
    if landmarks is not None and (tol is not None or core != "standard"):
        raise ValueError(
            "landmarks are the points to use, so they cannot be combined with tol or the modified "
            "core. Leave those out."
        )
    finite = True
    if weight is not None:
        _require_only_rank("weight", rank, method, sizes)
        weight, finite = as_outputs(matrix, weight, "weight")
        request = Request.of(matrix, ByWeight(weight), rng, rank=rank, **steers)
    elif tol is not None:
        require_alone(n_cols=n_cols)
        wishes = Wishes.of(matrix, indices, exclude, start, Names())
        goal = wishes.narrowed(Goal.of(matrix, tol, rank, _ROUNDING), matrix)
        request = Request(chooser, goal.limit, matrix.backend.random(rng)).steered(
            matrix, wishes, True
        )
        with shown(progress, "nystrom"):
            return _to_tolerance(matrix, request._replace(count=goal.least), core, goal)
    elif any(size is not None for size in (rank, indices, *sizes.values())):
        others = {"n_cols": n_cols, "start": start, "landmarks": landmarks}
        request = Request.of(matrix, chooser, rng, rank=rank, **steers, **others)
    else:
        raise ValueError("Say how large the result should be: pass rank, tol or indices.")
    _require_room(matrix, request, core)
    with shown(progress, "nystrom"):
        diagonal, valid = definiteness.checked_diagonal(matrix)
        chosen, factor = _factorise(matrix, diagonal, request)
        valid = valid & finite & request.valid
        return _as_result(matrix, chosen, factor, diagonal, valid, request.name, core)


def _require_only_rank(what: str, rank: Any, method: Any, others: dict[str, Any]) -> None:
    given = [name for name, value in others.items() if value is not None]
    given += ["method"] * (method not in (None, "auto"))
    if rank is None or given:
        raise ValueError(
            f"{what} takes only a rank. Pass one, and no {' or '.join(given or ['tol'])}."
        )


def _factorise(
    K: Matrix, diagonal: Array, request: Request, goal: Array = None
) -> tuple[Landmarks, Factor | None]:
    """The landmarks, and the standard factor of a constant K if choosing them has formed it."""
    chosen = choose_landmarks(K, diagonal, request, goal=goal)
    return replace(chosen, factor=None), chosen.factor


def _to_tolerance(K: Matrix, request: Request, core: str, goal: Goal) -> Nystrom:
    _require_room(K, request, core)
    diagonal, valid = definiteness.checked_diagonal(K)
    trace = as_divisor(K.backend.xp.sum(diagonal, axis=-1))

    def factorise(request: Request, error: Array) -> Factorised:
        if request.selector is not None:
            _require_room(K, request, core)
        chosen, factor = _factorise(K, diagonal, request, error)
        factor = factor or _with_core(K, diagonal, chosen, "standard")
        definiteness.after(K, diagonal, factor.lowest).require()
        return chosen, factor

    def build(chosen: Landmarks, factor: Factor) -> Nystrom:
        return _as_result(K, chosen, factor, diagonal, valid & request.valid, request.name, core)

    return meet_tolerance(
        goal,
        trials(K, diagonal, request, goal, factorise, build),
        lambda result: K.backend.constant(result.trace_error) / trace,
    )


def _with_core(K: Matrix, diagonal: Array, chosen: Landmarks, core: str) -> Factor:
    fixed, steady = K.backend.constant((K, chosen))
    return K.backend.run(factors.CORES[core], fixed, diagonal, steady)


def _require_room(K: Matrix, request: Request, core: str) -> None:
    n = K.shape[-1]
    selector = request.selector
    count = request.count
    if is_distributed(K):  # The factor is never held, but the landmarks' block is factorised here.
        require_memory(K, 7 * count**2, f"The block of {count:,} landmarks")
    else:
        require_room(K, count)
    if core == "modified":
        require_memory(K, 5 * n * count, f"The modified core of {count:,} columns")
    if selector is not None:
        require_memory(K, selector.workspace(n, n, count), f"Choosing {count:,} columns")


def _as_result(
    K: Any,
    landmarks: Any,
    factor: Factor | None,
    diagonal: Array,
    valid: Array,
    method: str,
    core: str,
) -> Nystrom:
    """`factor` is the standard one of a constant K, if that is known."""
    if factor is not None:
        valid = definiteness.after(K, diagonal, factor.lowest).require() & valid
    if factor is None or core != "standard":
        factor = _with_core(K, diagonal, landmarks, core)
        valid = definiteness.after(K, diagonal, factor.lowest).require() & valid
    factor = factors.differentiable(K, landmarks, factor, core)
    backend = K.backend
    mixer = factor.mixer
    F, error = backend.run(_nan_where_invalid, valid, factor.R, factor.error)
    landmarks = copy_arrays(landmarks, backend)
    if F is None:
        F = landmarks.on_points(K.down, partial(features_of, mixer), mixer.shape[:1], mixer.dtype)
    return (RemoteNystrom if factor.R is None else Nystrom)(
        F,
        trace_error=error,
        _mixer=mixer,
        _landmarks=landmarks,
        _diagonal=backend.with_derivative(diagonal, lambda K: real_part(K.diagonal()), K),
        _present=present(K),
        method=method,
        core=core,
        _frame=replace(K.frame, sparse=None),
    )


def _nan_where_invalid(valid: Array, R: Array | None, error: Array) -> tuple[Array, Array]:
    F = None if R is None else adjoint(nan_unless(valid, R))
    return F, nan_unless(valid, at_least(error, 0.0))

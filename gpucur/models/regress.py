"""Kernel ridge regression, and the Gaussian process that it is the mean of."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

from gpucur import arguments
from gpucur.backends import Array, backend_of, entry_point, is_sparse
from gpucur.backends.progress import shown
from gpucur.fused import adjoint, squared_norms
from gpucur.kernel_matrices.landmarks import (
    Landmarks,
    has_points,
    is_distributed,
    sum_column_blocks,
)
from gpucur.kernel_matrices.points import point_set
from gpucur.kernels.function import functions_in
from gpucur.linalg import definiteness
from gpucur.matrices import Matrix, present, require_memory
from gpucur.models.data import Data, as_observations, selection_targets
from gpucur.models.fit import (
    Fit,
    Options,
    as_fit,
    doubt_of,
    fit_model,
    require_in_range,
    warn_if_imprecise,
)
from gpucur.models.posterior import moments_of, posterior
from gpucur.models.regression import Regression
from gpucur.results import Nystrom
from gpucur.selection import Selector
from gpucur.selection.landmarks import choose_landmarks
from gpucur.selection.landmarks.request import Request, as_chooser, as_square
from gpucur.selection.landmarks.supervised import Supervised, pool_size
from gpucur.typing import ArrayLike, Indices, MatrixLike, NystromMethod, Rng

#: The rank of the preconditioner of an exact solve, unless one is given.
_EXACT_RANK = 500


@entry_point
def regress(
    K: MatrixLike | Nystrom,
    y: ArrayLike,
    rank: int | None = None,
    *,
    shift: float | ArrayLike,
    method: NystromMethod | Literal["supervised"] | Selector = "auto",
    indices: Indices | None = None,
    exclude: Indices | None = None,
    landmarks: MatrixLike | None = None,
    exact: bool = False,
    intercept: bool = False,
    neighbors: int = 0,
    tol: float | None = None,
    max_steps: int | None = None,
    rng: Rng = None,
    progress: bool = False,
) -> Regression:
    """Kernel ridge regression, or a sparse Gaussian process, on `rank` landmarks.

    It minimises `sum |y_i - f(x_i)|^2 / shift_i + |f|^2` over the span of the landmarks. That takes
    O(n rank^2) time, and O(rank^2) memory beside a block. The variance and the likelihood are those
    of Titsias (2009). `gpucur.tune` finds a kernel and a shift that suit the data.

    Parameters
    ----------
    K : KernelMatrix or any other matrix, shape (..., n, n); or a Nystrom result
        A result's factor is reused.
    y : array, shape (..., n) or (..., n, p)
        A Dask array is computed.
    rank : int, optional
    shift : float, or array that broadcasts to (..., n)
        scikit-learn's `alpha`, and a Gaussian process's noise variance. A point whose shift is
        infinite does not count.
    method : str or Selector
        "supervised" picks the landmarks that lower the loss most, from a pool of about twice as
        many. Or any method of `nystrom`. "auto" is "supervised"; or with `neighbors` or `exact`,
        "greedy_cholesky".
    indices : sequence of int or of labels, optional
        Landmarks among K's own points. They come first, and any more that `rank` asks for are
        chosen to suit them.
    exclude : sequence of int or of labels, or boolean mask, optional
        Points that are never landmarks. Their targets still count.
    landmarks : array, shape (..., k, d), optional
        Any other points, such as cluster centres or learned inducing points.
    exact : bool
        Solve with the whole kernel, by conjugate gradients, at O(n^2) time for each step. The
        landmarks only precondition: by default 500. Only `predict` is exact.
    intercept : bool
        Add an unpenalised constant for each target.
    neighbors : int
        Keep what the landmarks miss, by conditioning each point on this many of its nearest (Gyger,
        Furrer and Sigrist). With 30, results are near the exact process's. It takes about
        O(n neighbors^2 (rank + neighbors)) more time, and the model holds the points and features.
    tol, max_steps : float and int, optional
        An exact solve stops at this relative residual, by default `eps ** 0.7`; or after this many
        steps, by default 1000.
    rng : None, int, numpy.random.Generator or JAX key
    progress : bool
        Show a progress bar.

    Returns
    -------
    Regression

    Examples
    --------
    >>> import gpucur, numpy as np
    >>> X = np.linspace(0, 6, 2000)[:, None]
    >>> m = gpucur.regress(gpucur.KernelMatrix(X), np.sin(X[:, 0]), 20, shift=1e-6, rng=0)
    >>> m.predict([[np.pi / 6]]).round(3), bool(m.variance([[3.0]]) < 1e-6 < m.variance([[9.0]]))
    (array([0.5]), True)
    """
    options = _options(intercept, neighbors, exact, tol, max_steps)
    sizes = {"rank": rank, "indices": indices, "exclude": exclude, "landmarks": landmarks}
    if isinstance(K, Nystrom):
        _require_reusable(K, method, options, sizes)
        with shown(progress, "regress"):
            return _on_factor(K, y, shift, options)
    matrix = as_square(K)
    request = landmark_request(matrix, method, rng, options, sizes)
    _require_room(matrix, request, options)
    like, real = matrix.backend.zeros((), matrix.dtype), present(matrix)
    data, shift, vector = as_observations(
        y, shift, like, matrix.shape[:-1], matrix.frame.rows.labels, real, is_distributed(matrix)
    )
    with shown(progress, "regress"):
        diagonal, valid = definiteness.checked_diagonal(matrix)
        chosen = landmarks_for(matrix, diagonal, request, data, options)
        fit = fit_model(matrix, diagonal, chosen, data, options, valid & request.valid)
    return _as_model(fit, shift, real, request.name, vector, matrix.shape[-1], matrix.frame)


def landmark_request(
    K: Matrix, method: Any, rng: Any, options: Options, sizes: dict[str, Any]
) -> Request:
    auto = "greedy_cholesky" if options.exact or options.neighbors else "supervised"
    chooser = as_chooser(method, auto, {"supervised": Supervised()})
    if all(sizes.get(name) is None for name in ("rank", "indices", "landmarks")):
        if not options.exact:
            raise ValueError("Say which landmarks to use: pass rank, indices or landmarks.")
        sizes = sizes | {"rank": min(_EXACT_RANK, K.shape[-1])}
    return Request.of(K, chooser, rng, **sizes)


def landmarks_for(
    K: Matrix, diagonal: Array, request: Request, data: Data, options: Options
) -> Landmarks:
    if isinstance(request.source, Landmarks):
        return request.source
    targets = K.backend.run(
        selection_targets, K.backend.constant(data), diagonal, centre=options.intercept
    )
    return choose_landmarks(K, diagonal, request, targets=targets)


def _options(intercept: Any, neighbors: Any, exact: Any, tol: Any, max_steps: Any) -> Options:
    if not arguments.flag("exact", exact) and (tol is not None or max_steps is not None):
        raise ValueError(
            "tol and max_steps stop an exact solve. Pass exact=True, or leave them out."
        )
    return Options(
        arguments.flag("intercept", intercept),
        arguments.integer("neighbors", neighbors, low=0),
        bool(exact),
        None if tol is None else arguments.real("tol", tol, 0, 1),
        None if max_steps is None else arguments.integer("max_steps", max_steps),
    )


def _require_room(K: Any, request: Request, options: Options) -> None:
    n, count = K.shape[-1], request.count
    workspace = pool_size(count) if request.name == "supervised" else count
    require_memory(K, 8 * workspace**2, f"A regression on {count:,} landmarks")
    if not options.neighbors:
        return
    if not has_points(K) or functions_in(K.bound):
        raise ValueError(
            "neighbors needs the KernelMatrix of one set of points, with a kernel from "
            "gpucur.kernels. Pass such a matrix, or leave neighbors out."
        )
    if is_distributed(K) or is_sparse(K.X):
        raise ValueError(
            "neighbors needs dense points in memory. Pass X.compute() for a Dask array or "
            "X.toarray() for a sparse one, or leave neighbors out."
        )
    members = min(2 * options.neighbors, n)
    require_memory(
        K, n * (count + members) + 64 * members**2, f"A model of {n:,} points with neighbours"
    )


def _require_reusable(f: Nystrom, method: Any, options: Options, sizes: dict[str, Any]) -> None:
    if f._is_sketch:
        raise ValueError("A sketch has no landmarks. Pass the kernel matrix itself.")
    if options.exact or options.neighbors or f.core != "standard":
        raise ValueError(
            "A Nystrom result serves only with its standard core, and without exact=True or "
            "neighbors. Pass the kernel matrix itself, with indices=result.indices."
        )
    if method != "auto" or any(value is not None for value in sizes.values()):
        raise ValueError(
            f"A Nystrom result has its landmarks. Leave out method, {', '.join(sizes)}."
        )


def _on_factor(f: Nystrom, y: Any, shift: Any, options: Options) -> Regression:
    factor, labels = point_set(f.factor), f._frame.rows.labels
    data, shift, vector = as_observations(
        y, shift, f._mixer, f.shape[:-1], labels, f._present, factor.distributed
    )
    fit, doubt = f._backend.run(_fit_factor, f, data, options=options)
    require_in_range(fit)
    warn_if_imprecise(doubt, f.dtype)
    fit = replace(fit, landmarks=f._landmarks)
    return _as_model(fit, shift, f._present, f.method, vector, f.shape[-1], f._frame)


def _fit_factor(f: Nystrom, data: Data, *, options: Options) -> tuple[Fit, Array]:
    backend, diagonal, eps = f._backend, f._diagonal, f._backend.eps(f.dtype)
    if diagonal is None:  # Put what is unexplained where it costs most, so that the bound holds.
        xp, shifts = backend.xp, backend.xp.broadcast_to(data.shifts, f.shape[:-1])
        worst = backend.arange(f.shape[-1]) == xp.argmin(shifts, axis=-1, keepdims=True)
        diagonal = squared_norms(f.factor, -1) + xp.where(worst, f.trace_error[..., None], 0.0)
    scaled, unit, offset = data.resolvable(diagonal).standardise(options.intercept)

    def sum_blocks(function: Any, *vectors: Array) -> Array:
        return point_set(f.factor).total(partial(_sum_over_factor, function), *vectors)

    moments = moments_of(sum_blocks, None, False, options.intercept, scaled, diagonal)
    found = posterior(moments, unit, options.intercept, eps)
    return as_fit(f._landmarks, f._mixer, found, offset, options, True), doubt_of(
        moments, eps, f._mixer
    )


def _sum_over_factor(function: Any, F: Array, *vectors: Array) -> Array:
    backend = backend_of(F)

    def read(start: Any, length: int) -> Array:
        return adjoint(backend.slice(F, start, length, -2))

    return sum_column_blocks(backend.parallel, read, F.shape[-1], function, *vectors)


def _as_model(
    fit: Fit, shift: Array, real: Array, method: str, vector: bool, size: int, frame: Any
) -> Regression:
    precision = fit.backend.item_bytes(shift.dtype)
    frame = replace(frame, sparse=None)
    return Regression(
        fit,
        shift,
        real,
        method=method,
        _precision=precision,
        _size=size,
        _vector=vector,
        _frame=frame,
    )

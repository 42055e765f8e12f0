"""Kernel ridge regression, and the Gaussian process that it is the mean of."""

from dataclasses import replace
from typing import Any, Literal

from gpucur import arguments
from gpucur.backends import Array, entry_point, is_sparse
from gpucur.backends.progress import shown
from gpucur.kernel_matrices.landmarks import (
    Landmarks,
    has_points,
    is_distributed,
)
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.kernel_matrices.points import point_set
from gpucur.kernels.function import functions_in
from gpucur.linalg import definiteness
from gpucur.matrices import Matrix, present, require_memory
from gpucur.matrices.frame import Frame
from gpucur.models.data import Data, as_observations, selection_targets
from gpucur.models.fitting import Options, can_double, fit_model
from gpucur.models.landmarks import OnLandmarks
from gpucur.models.posterior import Posterior
from gpucur.models.result import Regression
from gpucur.models.targets import Record, loses_digits, warn_of_lost_digits
from gpucur.results import Nystrom
from gpucur.selection import Selector
from gpucur.selection.landmarks import choose_landmarks
from gpucur.selection.landmarks.request import Request, as_chooser, as_square
from gpucur.selection.landmarks.rules import ByTargets
from gpucur.selection.landmarks.supervised import pool_size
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
    with shown(progress, "regress"):
        if isinstance(K, Nystrom):
            _require_reusable(K, method, options, sizes)
            return _on_factor(K, y, shift, options)
        return regression(as_square(K), y, shift, options, method, rng, sizes)


def regression(
    K: Matrix,
    y: Any,
    shift: Any,
    options: Options,
    method: Any,
    rng: Any,
    sizes: dict[str, Any],
    mean_only: bool = False,
) -> Regression:
    """`regress`, once its options are checked. `fit_model` says what `mean_only` allows."""
    K = K if mean_only else _precise_enough(K, y, shift)
    request = _landmark_request(K, method, rng, options, sizes)
    _require_room(K, request, options)
    like = K.backend.zeros((), K.dtype)
    real = present(K)
    data, shift, vector = as_observations(
        y, shift, like, K.shape[:-1], K.frame.rows.labels, real, is_distributed(K)
    )
    diagonal, valid = definiteness.checked_diagonal(K)
    chosen = _landmarks_for(K, diagonal, request, data, options)
    model = fit_model(K, diagonal, chosen, data, options, valid & request.valid, mean_only)
    record = Record.of(y, data, vector)
    return _as_result(model, options, shift, real, request.name, record, K.frame)


def _precise_enough(K: Matrix, y: Any, shift: Any) -> Matrix:
    """In double precision, if single would round the signal out of targets that came in double."""
    if not loses_digits(y, shift, K.backend, K.dtype, K.shape[-1]):
        return K
    if isinstance(K, KernelMatrix) and can_double(K):
        return K.astype(K.backend.double_dtype(K.dtype))
    warn_of_lost_digits()
    return K


def _landmark_request(
    K: Matrix, method: Any, rng: Any, options: Options, sizes: dict[str, Any]
) -> Request:
    auto = "greedy_cholesky" if options.exact or options.neighbors else "supervised"
    chooser = as_chooser(method, auto, ByTargets())
    if all(sizes.get(name) is None for name in ("rank", "indices", "landmarks")):
        if not options.exact:
            raise ValueError("Say which landmarks to use: pass rank, indices or landmarks.")
        sizes = sizes | {"rank": min(_EXACT_RANK, K.shape[-1])}
    return Request.of(K, chooser, rng, **sizes)


def _landmarks_for(
    K: Matrix, diagonal: Array, request: Request, data: Data, options: Options
) -> Landmarks:
    if isinstance(request.source, Landmarks):
        return request.source
    fixed = K.backend.constant(data)
    targets = K.backend.run(selection_targets, fixed, diagonal, centre=options.intercept)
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


def _require_room(K: Matrix, request: Request, options: Options) -> None:
    n = K.shape[-1]
    count = request.count
    workspace = pool_size(count) if request.name == "supervised" else count
    require_memory(K, 8 * workspace**2, f"A regression on {count:,} landmarks")
    if not options.neighbors:
        return
    if not (isinstance(K, KernelMatrix) and has_points(K)) or functions_in(K.bound):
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
    if loses_digits(y, shift, f._backend, f.dtype, f.shape[-1]):
        warn_of_lost_digits()
    distributed = point_set(f.factor).distributed
    data, shift, vector = as_observations(
        y, shift, f._mixer, f.shape[:-1], f._frame.rows.labels, f._present, distributed
    )
    model = OnLandmarks.of_factor(f, data, options.intercept)
    record = Record.of(y, data, vector)
    return _as_result(model, options, shift, f._present, f.method, record, f._frame)


def _as_result(
    model: Posterior,
    options: Options,
    shift: Array,
    real: Array,
    method: str,
    record: Record,
    frame: Frame,
) -> Regression:
    return Regression(
        model,
        shift,
        real,
        record,
        method=method,
        _options=options,
        _precision=model.backend.item_bytes(shift.dtype),
        _frame=replace(frame, sparse=None),
    )

"""Kernel ridge regression, and the sparse Gaussian process that it is the mean of."""

import math
import warnings
from dataclasses import replace
from typing import Any, Literal

from gpucur import arguments
from gpucur.backends import Array, backend_of, entry_point
from gpucur.backends.progress import shown
from gpucur.decompositions.indices import in_range
from gpucur.decompositions.nystrom import definiteness, remote
from gpucur.decompositions.nystrom.request import METHODS, Request, as_square, landmark_points
from gpucur.decompositions.regress import exact as full
from gpucur.decompositions.regress import moments
from gpucur.decompositions.regress.data import Data, checked_data, checked_targets
from gpucur.decompositions.regress.landmarks import Supervised, block_of, chosen, pool_size
from gpucur.decompositions.regress.posterior import Posterior, posterior
from gpucur.fused import real_part, squared_norms
from gpucur.inputs.conversion import fetched
from gpucur.linalg.definite import whitener
from gpucur.matrices import Matrix, entry_noise, nan_unless, present, require_memory
from gpucur.results import Nystrom, Regression
from gpucur.results.remote import RemoteNystrom
from gpucur.selection import Selector, as_selector
from gpucur.typing import ArrayLike, MatrixLike, NystromMethod, Rng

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
    indices: ArrayLike | None = None,
    landmarks: MatrixLike | None = None,
    exact: bool = False,
    rng: Rng = None,
    progress: bool = False,
) -> Regression:
    """Kernel ridge regression, or a sparse Gaussian process, on `rank` landmarks.

    It minimises `sum |y_i - f(x_i)|^2 / shift_i + |f|^2` over the span of the landmarks, with no
    intercept. That takes O(n rank^2) time, and O(rank^2) memory beside a block. The variance and
    the likelihood are those of Titsias (2009).

    Parameters
    ----------
    K : KernelMatrix or any other matrix, shape (..., n, n); or a Nystrom result
        A result's factor is reused.
    y : array, shape (..., n) or (..., n, p)
        It may be a Dask array, if the points are.
    rank : int, optional
    shift : float, or array that broadcasts to (..., n)
        scikit-learn's `alpha`, and a Gaussian process's noise variance.
    method : str or Selector
        "supervised" (which "auto" means) picks the landmarks that lower the loss most, from a pool
        of about twice as many. Or any method of `nystrom`.
    indices : sequence of int, optional
        The landmarks, among K's own points.
    landmarks : array, shape (..., k, d), optional
        Any other points, such as cluster centres or learned inducing points.
    exact : bool
        Solve with the whole kernel, by conjugate gradients, at O(n^2) time for each step. The
        landmarks only precondition: by default 500 of "greedy_cholesky". Only `predict` is exact.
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
    exact = arguments.flag("exact", exact)
    if isinstance(K, Nystrom):
        _require_reusable(K, method, exact, rank=rank, indices=indices, landmarks=landmarks)
        with shown(progress, "regress"):
            return _on_factor(K, y, shift)
    matrix = as_square(K)
    request = _request(matrix, rank, method, indices, landmarks, exact, rng)
    backend, size = matrix.backend, request.size
    workspace = pool_size(size) if request.name == "supervised" else size
    require_memory(matrix, 8 * workspace**2, f"A regression on {size:,} landmarks")
    data, vector = checked_data(
        matrix, backend, y, shift, present(matrix), remote.on_cluster(matrix)
    )
    with shown(progress, "regress"):
        diagonal, valid = definiteness.checked_diagonal(matrix)
        data, indices = backend.run(Data.resolvable, data, diagonal), request.indices
        if request.name != "given":
            indices = chosen(*backend.constant((matrix, diagonal, data)), request)
        points = request.points or landmark_points(matrix, indices)
        if exact and remote.on_cluster(matrix):
            data = data._replace(y=checked_targets(fetched(data.y), data.present))
        mixer, fit, sound, dual = backend.run(
            _fitted, matrix, diagonal, indices, points, data, exact=exact
        )
    valid = valid & sound.require() & (True if indices is None else in_range(matrix, indices))
    result = _wrapped(fit, valid, mixer, indices, points, vector, request.name, matrix)
    return _made_exact(result, matrix, dual, valid) if exact else result


def _request(
    K: Matrix, rank: Any, method: Any, indices: Any, landmarks: Any, exact: bool, rng: Any
) -> Request:
    chooser = as_selector(
        method, "greedy_cholesky" if exact else "supervised", METHODS | {"supervised": Supervised()}
    )
    if landmarks is not None:
        return Request.on_points(K, landmarks, rank, "standard", indices=indices)
    if rank is None and indices is None:
        if not exact:
            raise ValueError("Say which landmarks to use: pass rank, indices or landmarks.")
        rank = min(_EXACT_RANK, K.shape[-1])
    request = Request.of(
        K,
        rank,
        None,
        None,
        chooser if isinstance(chooser, Selector) else "auto",
        indices,
        "standard",
        rng,
    )
    return request if isinstance(chooser, Selector) else request._replace(chooser=chooser)


def _fitted(
    K: Matrix, diagonal: Array, indices: Array, points: Any, data: Data, *, exact: bool
) -> tuple[Array, Posterior, definiteness.Verdict, Any]:
    backend, slack = K.backend, definiteness.slack_for(K)
    xp, W = backend.xp, block_of(K, indices, points)
    mixer, _, definite = whitener(W, 4 * entry_noise(K) * math.sqrt(W.shape[-1]), slack / 8)
    diagonal = backend.with_derivative(diagonal, lambda K: real_part(K.diagonal()), K)
    finite = xp.all(xp.isfinite(W), axis=(-2, -1))
    sums = moments.of_columns(K, indices, points, mixer, data, diagonal)
    fit = posterior(sums, mixer, data, K.shape[-1])
    finite = finite & (xp.isfinite(fit.unexplained) | ~definite)
    verdict = definiteness.Verdict(finite, finite, definite & (fit.unexplained > -slack))
    return mixer, fit, verdict, full.dual(K, indices, points, mixer, sums, data) if exact else None


def _require_reusable(f: Nystrom, method: Any, exact: bool, **sizes: Any) -> None:
    if exact or f.core != "standard":
        raise ValueError(
            "A Nystrom result serves only with its standard core, and without exact=True. "
            "Pass the kernel matrix itself, with indices=result.indices."
        )
    if method != "auto" or any(value is not None for value in sizes.values()):
        raise ValueError(
            f"A Nystrom result has its landmarks. Leave out method, {', '.join(sizes)}."
        )


def _on_factor(f: Nystrom, y: Any, shift: Any) -> Regression:
    backend = f._backend
    data, vector = checked_data(f, backend, y, shift, f._present, isinstance(f, RemoteNystrom))
    diagonal = f._diagonal
    if diagonal is None:  # Put what is unexplained where it costs most, so that the bound holds.
        xp, weights = backend.xp, backend.xp.broadcast_to(data.weights, f.shape[:-1])
        worst = backend.arange(f.shape[-1]) == xp.argmax(weights, axis=-1, keepdims=True)
        diagonal = squared_norms(f.factor, -1) + xp.where(worst, f.trace_error[..., None], 0.0)
    fit = backend.run(_reused, f.factor, f._mixer, diagonal, data)
    return _wrapped(fit, True, f._mixer, f.indices, f._landmarks, vector, f.method, f)


def _reused(factor: Array, mixer: Array, diagonal: Array, data: Data) -> Posterior:
    data = data.resolvable(diagonal)
    return posterior(moments.of_factor(factor, data, diagonal), mixer, data, factor.shape[-2])


def _wrapped(
    fit: Posterior,
    valid: Any,
    mixer: Array,
    indices: Array,
    points: Any,
    vector: bool,
    method: str,
    K: Any,
) -> Regression:
    xp, frame = backend_of(mixer).xp, K._frame if isinstance(K, Nystrom) else K.frame
    finite = xp.all(xp.isfinite(fit.coefficients), axis=(-2, -1))
    valid = valid & finite & ~xp.isnan(fit.log_likelihood)
    if not backend_of(mixer).is_traced(valid) and not xp.all(valid):
        raise ValueError(f"The fit overflows {mixer.dtype}. Scale y down, or pass a larger shift.")
    return Regression(
        indices,
        valid,
        nan_unless(valid, fit.coefficients),
        nan_unless(valid, fit.spread),
        nan_unless(valid, fit.log_likelihood),
        mixer,
        points,
        method=method,
        _size=K.shape[-1],
        _vector=vector,
        _frame=replace(frame, sparse=None),
    )


def _made_exact(result: Regression, K: Any, dual: tuple[Array, Array], valid: Array) -> Regression:
    x, residual = dual
    converged, backend = full.accepted(residual) & valid, K.backend
    if not backend.is_traced(converged) and not backend.xp.all(converged):
        warnings.warn(
            f"The exact solve did not converge: its relative residual is "
            f"{float(backend.xp.max(residual)):.1e}. Pass a higher rank or a larger shift, or use "
            "double precision.",
            RuntimeWarning,
            stacklevel=4,
        )
    support = None if result._landmarks is None else _all_points(K)
    return replace(
        result,
        converged=converged,
        exact=True,
        _coefficients=nan_unless(valid, x),
        _support=support,
    )


def _all_points(K: Any) -> Any:
    """A copy, so that later changes to the user's array do not reach the model."""
    if hasattr(K, "local"):
        return K.local.on(fetched(K.X), None)
    return K.on(K._sides[1] * 1, None)

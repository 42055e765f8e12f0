"""A replacement for `sklearn.kernel_approximation.Nystroem`."""

import contextlib
import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.metrics.pairwise import KERNEL_PARAMS, pairwise_kernels
from sklearn.utils.validation import check_is_fitted, validate_data

from gpucur import arguments
from gpucur.decompositions.indices import column_indices
from gpucur.decompositions.nystrom import nystrom
from gpucur.decompositions.nystrom.definiteness import NotPositiveSemidefinite
from gpucur.inputs import as_matrix
from gpucur.inputs.conversion import as_array, with_rounding
from gpucur.inputs.labels import frame_of, matched
from gpucur.kernels.matrix import KernelMatrix
from gpucur.matrices import checked_entries
from gpucur.matrices.frame import WHOLE, Frame
from gpucur.selection import Selector
from gpucur.sklearn.arguments import as_rng, numeric
from gpucur.sklearn.normalization import inverse_root
from gpucur.typing import NystromMethod

_DTYPES = [np.float64, np.float32]
#: The kernels that `KernelMatrix` evaluates itself, on dense points.
_OWN = ("rbf", "laplacian", "polynomial", "poly", "linear", "cosine")
_NEVER_DEFINITE = ("additive_chi2",)


class Nystroem(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """scikit-learn's `Nystroem`, with landmarks from randomly pivoted Cholesky.

    They approximate the kernel better than uniform ones, for a fit that costs about as much as a
    transform. A kernel that turns out not to be positive semidefinite, such as "sigmoid", gets
    uniform landmarks, as in scikit-learn.

    Parameters
    ----------
    kernel, gamma, coef0, degree, kernel_params, n_components, random_state, n_jobs
        As in scikit-learn. With `kernel="precomputed"`, `fit` takes the square kernel matrix, and
        `transform` the kernel between new samples and all those of the fit.
    method : str or gpucur.Selector
        As for `gpucur.nystrom`.
    landmarks : array, optional
        Your own, in place of `method` and `n_components`: indices of samples, or points as rows.

    Attributes
    ----------
    components_, component_indices_, normalization_, n_features_in_, feature_names_in_
        As in scikit-learn. `component_indices_` is None if `landmarks` were points.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucur.sklearn import Nystroem
    >>> X = np.random.default_rng(0).normal(size=(500, 3))
    >>> Nystroem(gamma=0.2, n_components=40, random_state=0).fit_transform(X).shape
    (500, 40)
    """

    def __init__(
        self,
        kernel: Any = "rbf",
        *,
        gamma: float | None = None,
        coef0: float | None = None,
        degree: float | None = None,
        kernel_params: dict[str, Any] | None = None,
        n_components: int = 100,
        random_state: Any = None,
        n_jobs: int | None = None,
        method: NystromMethod | Selector = "auto",
        landmarks: Any = None,
    ) -> None:
        self.kernel = kernel
        self.gamma = gamma
        self.coef0 = coef0
        self.degree = degree
        self.kernel_params = kernel_params
        self.n_components = n_components
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.method = method
        self.landmarks = landmarks

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the landmarks. `y` is ignored."""
        precomputed, names = self.kernel == "precomputed", frame_of(X).columns.labels
        rounding = with_rounding(WHOLE, getattr(X, "dtype", None)).rounding if precomputed else 0.0
        X = validate_data(self, numeric(X), accept_sparse="csr", dtype=_DTYPES)
        self._parameters()
        if precomputed and X.shape[0] != X.shape[1]:
            raise ValueError(f"A precomputed kernel must be square, got shape {X.shape}.")
        if np.ndim(self.landmarks) == 2 and not precomputed:
            self.component_indices_ = None
            self.components_ = self._points(X, names)
        else:
            self.component_indices_ = self._indices(X, rounding)
            self.components_ = X[self.component_indices_]
        W = self._against_landmarks(self.components_)
        noise = max(np.finfo(X.dtype).eps, rounding / 16)
        self.normalization_ = inverse_root(W, noise).astype(X.dtype)
        self._n_features_out = len(W)
        return self

    def transform(self, X: Any) -> Any:
        """Features whose inner products approximate the kernel."""
        check_is_fitted(self)
        X = validate_data(self, numeric(X), accept_sparse="csr", dtype=_DTYPES, reset=False)
        features = np.empty((X.shape[0], self._n_features_out), X.dtype)
        step = max(2**20 // self._n_features_out, 2048)
        for start in range(0, len(features), step):
            rows = slice(start, start + step)
            np.matmul(self._against_landmarks(X[rows]), self.normalization_.T, out=features[rows])
        return features

    def _indices(self, X: Any, rounding: float) -> Any:
        n = X.shape[0]
        if self.landmarks is not None:
            return column_indices(as_matrix(np.empty((1, n))), self.landmarks, "landmarks")
        count = arguments.integer("n_components", self.n_components)
        if count > n:
            warnings.warn(
                f"n_components > n_samples. All {n} samples are used as landmarks.", stacklevel=3
            )
        rng = as_rng(self.random_state)
        if self.kernel not in _NEVER_DEFINITE:
            with contextlib.suppress(NotPositiveSemidefinite):
                return nystrom(
                    self._matrix(X, rounding), n_cols=min(count, n), method=self.method, rng=rng
                ).indices
        return np.random.default_rng(rng).permutation(n)[:count]

    def _points(self, X: Any, names: Any) -> Any:
        points = matched(self.landmarks, -1, names, "landmarks")
        points = points.tocsr() if issparse(points) else np.array(as_array(points, "landmarks"))
        checked_entries(as_matrix(points, "landmarks"))
        if points.shape[1] != X.shape[1]:
            raise ValueError(
                f"landmarks has {points.shape[1]} features. Pass {X.shape[1]}, as in X."
            )
        return points.astype(X.dtype)

    def _matrix(self, X: Any, rounding: float) -> Any:
        """The kernel matrix of the samples, never formed."""
        if self.kernel == "precomputed":
            return as_matrix(X, "X").changed(frame=Frame(rounding=rounding))
        if (own := self._own_parameters(X)) is not None:
            return KernelMatrix(X, kernel=self.kernel, **own)

        def between(P: Any, Q: Any) -> Any:
            return self._pairwise(*(X[side[:, 0].astype(np.intp)] for side in (P, Q)))

        # The points are the samples' numbers, so that scikit-learn can evaluate any kernel.
        K = KernelMatrix(np.arange(float(X.shape[0]))[:, None], kernel=between)
        kernel: Any = K.kernel
        return K if callable(self.kernel) else K.changed(kernel=replace(kernel, least_block=256))

    def _against_landmarks(self, X: Any) -> Any:
        if self.kernel == "precomputed":
            columns = X[:, self.component_indices_]
            return columns.toarray() if issparse(columns) else columns
        if not issparse(self.components_) and (own := self._own_parameters(X)) is not None:
            return KernelMatrix(self.components_, X, kernel=self.kernel, **own).to_dense().T
        return self._pairwise(X, self.components_)

    def _pairwise(self, X: Any, Y: Any) -> Any:
        return pairwise_kernels(
            X, Y, metric=self.kernel, filter_params=True, n_jobs=self.n_jobs, **self._parameters()
        )

    def _parameters(self) -> dict[str, Any]:
        parameters = dict(self.kernel_params or {})
        named = {name: getattr(self, name) for name in ("gamma", "coef0", "degree")}
        named = {name: value for name, value in named.items() if value is not None}
        if callable(self.kernel) or self.kernel == "precomputed":
            if named:
                raise ValueError(
                    "Don't pass gamma, coef0 or degree to Nystroem if using a callable or "
                    "precomputed kernel. Pass kernel_params."
                )
            return parameters
        known = KERNEL_PARAMS[arguments.choice("kernel", self.kernel, KERNEL_PARAMS)]
        return {name: value for name, value in (parameters | named).items() if name in known}

    def _own_parameters(self, X: Any) -> dict[str, Any] | None:
        """For `KernelMatrix`, with scikit-learn's defaults; None if it cannot serve."""
        if issparse(X) or self.kernel not in _OWN:
            return None
        parameters = self._parameters()
        if "gamma" in KERNEL_PARAMS[self.kernel] and parameters.get("gamma") is None:
            parameters["gamma"] = 1 / X.shape[1]
        usual = parameters.get("gamma", 1) != 0 and parameters.get("degree", 1) % 1 == 0
        return parameters if usual else None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = self.kernel == "precomputed"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

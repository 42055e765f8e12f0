"""A replacement for `sklearn.kernel_approximation.Nystroem`."""

import contextlib
import warnings
from typing import Any, Self

import numpy as np
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from gpucur import arguments
from gpucur.backends import backend_of
from gpucur.decompositions.nystrom import nystrom
from gpucur.inputs import as_matrix
from gpucur.inputs.conversion import with_rounding
from gpucur.inputs.indices import column_indices
from gpucur.inputs.labels import frame_of, match_labels
from gpucur.inputs.operands import to_backend
from gpucur.linalg.definiteness import NotPositiveSemidefinite
from gpucur.matrices import checked_entries
from gpucur.matrices.frame import WHOLE
from gpucur.selection import Selector
from gpucur.selection.landmarks.request import as_chooser
from gpucur.sklearn.arguments import as_rng, new_samples, samples, uniform_indices, with_tags
from gpucur.sklearn.kernels import SampleKernel, rows
from gpucur.sklearn.normalization import symmetric_inverse_root
from gpucur.typing import NystromMethod

#: From this many components on, a triangular normalisation is worth being unlike scikit-learn's.
_TRIANGULAR_FROM = 256


class Nystroem(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """scikit-learn's `Nystroem`, with the landmarks of `gpucur.nystrom`.

    They approximate the kernel better than uniform ones. A kernel that turns out not to be positive
    semidefinite, such as "sigmoid", gets uniform landmarks, as in scikit-learn.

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
        As in scikit-learn. `component_indices_` is None if `landmarks` were points. For 256 or
        more pivots, `normalization_` is triangular, which only rotates the features.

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
        self._fit(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """`fit`, and the samples' features, which the choice of landmarks often leaves behind."""
        X, features = self._fit(X)
        return self._features(X) if features is None else features

    def transform(self, X: Any) -> Any:
        """Features whose inner products approximate the kernel."""
        check_is_fitted(self)
        return self._features(new_samples(self, X, self.normalization_, "transform"))

    def _features(self, X: Any) -> Any:
        return self._kernel().apply(
            X, self.components_, self.component_indices_, self.normalization_
        )

    def _fit(self, X: Any) -> tuple[Any, Any]:
        kernel = self._kernel()
        names = frame_of(X).columns.labels
        rounding = with_rounding(WHOLE, getattr(X, "dtype", None)).rounding * kernel.precomputed
        X = samples(self, X)
        f = None
        backend = backend_of(X)
        K = kernel.matrix(X, rounding)
        if self.landmarks is None:
            self.component_indices_, f = self._choose_landmarks(K, X)
        elif np.ndim(self.landmarks) != 2 or kernel.precomputed:
            self.component_indices_ = column_indices(K, self.landmarks, "landmarks")
        else:
            self.component_indices_ = None
            self.components_ = self._points(X, names)
        if self.component_indices_ is not None:
            self.components_ = rows(X, self.component_indices_)
        self._n_features_out = self.components_.shape[0]
        if f is not None and f.rank >= _TRIANGULAR_FROM and f.method.endswith("cholesky"):
            self.normalization_ = f._mixer
            return X, f.factor
        with backend.context():
            W = kernel.between(self.components_, self.components_, self.component_indices_)
            self.normalization_ = symmetric_inverse_root(
                W, max(backend.eps(X.dtype), rounding / 16)
            )
        return X, None

    def _choose_landmarks(self, K: Any, X: Any) -> tuple[Any, Any]:
        """The indices, and the approximation that they came from, if any."""
        n = X.shape[0]
        count = arguments.integer("n_components", self.n_components)
        rng = as_rng(self.random_state)
        as_chooser(self.method, "rpcholesky")
        if count > n:
            warnings.warn(
                f"n_components > n_samples. All {n} samples are used as landmarks.", stacklevel=4
            )
        if count >= n:
            return backend_of(X).arange(n), None
        with contextlib.suppress(NotPositiveSemidefinite):
            f = nystrom(K, n_cols=count, method=self.method, rng=rng)
            return f.indices, f
        return uniform_indices(X, count, rng), None

    def _points(self, X: Any, names: Any) -> Any:
        points = match_labels(self.landmarks, -1, names, "landmarks")
        points = (
            points.tocsr() if issparse(points) else to_backend(points, backend_of(X), "landmarks")
        )
        checked_entries(as_matrix(points, "landmarks"))
        if points.shape[1] != X.shape[1]:
            raise ValueError(
                f"landmarks has {points.shape[1]} features. Pass {X.shape[1]}, as in X."
            )
        return backend_of(X).cast(points, X.dtype) * 1

    def _kernel(self) -> SampleKernel:
        named = {name: getattr(self, name) for name in ("gamma", "coef0", "degree")}
        named = {name: value for name, value in named.items() if value is not None}
        if named and (callable(self.kernel) or self.kernel == "precomputed"):
            raise ValueError(
                "Don't pass gamma, coef0 or degree to Nystroem if using a callable or "
                "precomputed kernel. Pass kernel_params."
            )
        given = dict(self.kernel_params or {})
        return SampleKernel.of(self.kernel, given | named, given, self.n_jobs)

    def __sklearn_tags__(self) -> Any:
        return with_tags(super().__sklearn_tags__(), self.kernel)

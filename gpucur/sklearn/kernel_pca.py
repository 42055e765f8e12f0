"""A replacement for `sklearn.decomposition.KernelPCA`."""

import warnings
from collections.abc import Callable
from typing import Any, Self

from scipy.sparse import issparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from gpucur import arguments
from gpucur.backends import Array, backend_of
from gpucur.decompositions.nystrom import nystrom
from gpucur.fused import as_divisor
from gpucur.linalg.definiteness import NotPositiveSemidefinite
from gpucur.linalg.orthogonal import lq
from gpucur.matrices import Matrix
from gpucur.matrices.optional import times_rows
from gpucur.sklearn.arguments import as_rng, new_samples, samples, uniform_indices, with_tags
from gpucur.sklearn.kernel_ridge import KernelRidge
from gpucur.sklearn.kernels import SampleKernel, rows

#: By the bits in a number, the share of the largest eigenvalue that scikit-learn counts as zero.
_NEGLIGIBLE = {32: 2e-7, 64: 1e-12}
#: The share from which it refuses a negative one.
_NEGATIVE = {32: 5e-3, 64: 1e-5}
_LANDMARKS = 500


class KernelPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """scikit-learn's `KernelPCA`, on a Nystrom approximation of the kernel.

    It takes O(n_samples n_landmarks^2) time, and is exact if the landmarks span the kernel.
    An indefinite kernel takes a few passes over all its entries instead, and keeps every sample.

    Parameters
    ----------
    n_components, kernel, gamma, degree, coef0, kernel_params, alpha, fit_inverse_transform
        As in scikit-learn.
    remove_zero_eig, random_state, n_jobs
        As in scikit-learn.
    eigen_solver, tol, max_iter, iterated_power, copy_X
        Accepted, and without effect: the eigenproblem is small, and only landmarks are kept.
    n_landmarks : int, optional
        By default 500, or twice `n_components` if that is more; at most all the samples.

    Attributes
    ----------
    eigenvalues_, eigenvectors_, gamma_, n_features_in_, feature_names_in_
        As in scikit-learn.
    dual_coef_, X_transformed_fit_
        As in scikit-learn, for the landmarks of the inverse transform.
    X_fit_, landmark_indices_
        The landmarks, and their places among the samples.
    trace_error_ : float
        No eigenvalue is too low by more than this. It is NaN for an indefinite kernel.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucur.sklearn import KernelPCA
    >>> X = np.random.default_rng(0).normal(size=(5000, 3))
    >>> KernelPCA(2, kernel="rbf", random_state=0).fit_transform(X).shape
    (5000, 2)
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        kernel: Any = "linear",
        gamma: float | None = None,
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
        alpha: float = 1.0,
        fit_inverse_transform: bool = False,
        eigen_solver: str = "auto",
        tol: float = 0,
        max_iter: int | None = None,
        iterated_power: int | str = "auto",
        remove_zero_eig: bool = False,
        random_state: Any = None,
        copy_X: bool = True,
        n_jobs: int | None = None,
        n_landmarks: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.kernel_params = kernel_params
        self.alpha = alpha
        self.fit_inverse_transform = fit_inverse_transform
        self.eigen_solver = eigen_solver
        self.tol = tol
        self.max_iter = max_iter
        self.iterated_power = iterated_power
        self.remove_zero_eig = remove_zero_eig
        self.random_state = random_state
        self.copy_X = copy_X
        self.n_jobs = n_jobs
        self.n_landmarks = n_landmarks

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components. `y` is ignored."""
        arguments.choice(
            "eigen_solver", self.eigen_solver, ("auto", "dense", "arpack", "randomized")
        )
        if self.fit_inverse_transform and (self.kernel == "precomputed" or issparse(X)):
            raise ValueError(
                "Cannot fit_inverse_transform with a precomputed kernel or sparse samples."
            )
        X = samples(self, X)
        self.gamma_ = 1 / X.shape[1] if self.gamma is None else self.gamma
        wanted, size = self._sizes(X.shape[0])
        # Moving the origin changes no component of a linear kernel, and saves the digits.
        linear = self.kernel == "linear" and not issparse(X)
        self._origin = backend_of(X).xp.mean(X, axis=0) if linear else None
        with backend_of(X).context():
            self._decompose(self._recentre(X), size, wanted)
        self.X_fit_ = rows(X, self.landmark_indices_)
        if self.fit_inverse_transform:
            names = ("kernel", "degree", "coef0", "kernel_params", "random_state")
            options = {name: getattr(self, name) for name in names}
            self._inverse = KernelRidge(self.alpha, gamma=self.gamma_, n_components=size, **options)
            self._inverse.fit(self._own_components(), X)
            self.X_transformed_fit_, self.dual_coef_ = (
                self._inverse.X_fit_,
                self._inverse.dual_coef_,
            )
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """`fit`, and the samples' own components."""
        return self.fit(X)._own_components()

    def transform(self, X: Any) -> Any:
        """The components of new samples."""
        check_is_fitted(self)
        X = new_samples(self, X, self._mixer, "transform")
        landmarks = self._recentre(self.X_fit_)
        if self._origin is not None and issparse(X):  # Moving these would make them dense.
            axes = (self._mixer @ landmarks).T.astype(float)
            projected = (X @ axes - self._origin @ axes).astype(X.dtype)
        else:
            projected = self._kernel().apply(
                self._recentre(X), landmarks, self.landmark_indices_, self._mixer
            )
        return projected - backend_of(projected).cast(self._offset, projected.dtype)

    @property
    def inverse_transform(self) -> Callable[[Any], Any]:
        """A method that gives samples with about these components, by kernel ridge regression."""
        if not self.fit_inverse_transform:  # An AttributeError too, so `hasattr` tells the truth.
            raise NotFittedError(
                "There is no inverse transform. Fit with fit_inverse_transform=True."
            )
        return self._inverse_transform

    def _inverse_transform(self, X: Any) -> Any:
        check_is_fitted(self, "_inverse")
        return self._inverse.predict(X)

    def _recentre(self, X: Any) -> Any:
        return X if self._origin is None else X - backend_of(X).cast(self._origin, X.dtype)

    def _sizes(self, n: int) -> tuple[int | None, int]:
        wanted = self.n_components
        wanted = None if wanted is None else min(arguments.integer("n_components", wanted), n)
        if self.n_landmarks is None:
            return wanted, min(max(_LANDMARKS, 2 * (wanted or 0)), n)
        return wanted, min(arguments.integer("n_landmarks", self.n_landmarks, low=wanted or 1), n)

    def _decompose(self, X: Any, size: int, wanted: int | None) -> None:
        K, rng = self._kernel().matrix(X), as_rng(self.random_state)
        xp = K.backend.xp
        try:
            f = nystrom(K, size, rng=rng)
        except NotPositiveSemidefinite:
            self.landmark_indices_, self.trace_error_ = K.backend.arange(K.shape[0]), float("nan")
            values, vectors, means = _ritz_pairs(K, uniform_indices(X, size, rng))
            _warn_if_negative(values[:wanted])
            self._keep(values, vectors, wanted, xp.abs(xp.mean(means)))
            self._mixer = (self.eigenvectors_ / as_divisor(xp.sqrt(self.eigenvalues_))).mT
            self._offset = self._mixer @ means
            return
        self.landmark_indices_, self.trace_error_ = f.indices, float(f.trace_error)
        F, mean = f.factor, xp.mean(f.factor, axis=0)
        F -= mean
        values, axes = K.backend.eigh(F.mT @ F)
        axes = axes[:, :wanted]
        vectors = F @ (axes / as_divisor(xp.sqrt(xp.abs(values[:wanted]))))
        factors = self._keep(values, vectors, wanted, xp.sum(mean * mean))
        axes = axes[:, : factors.shape[-1]] * factors
        self._mixer, self._offset = axes.mT @ f._mixer, mean @ axes

    def _keep(self, values: Array, vectors: Array, wanted: int | None, constant: Array) -> Array:
        """Keep the leading eigenpairs, and return what each vector was multiplied by."""
        backend, xp = backend_of(values), backend_of(values).xp
        # What centring leaves of the kernel's `constant` part is rounding error too.
        centring = 10 * backend.eps(values.dtype) * constant
        floor = _NEGLIGIBLE[xp.finfo(values.dtype).bits] * xp.abs(values[0]) + centring
        positive = int(xp.count_nonzero(values > floor))
        count = min(wanted or positive, positive if self.remove_zero_eig else values.shape[0])
        values, vectors = xp.where(values > floor, values, 0.0)[:count], vectors[:, :count]
        # As in scikit-learn, the largest entry of each eigenvector is positive.
        flips = xp.sign(backend.take(vectors.mT, xp.argmax(xp.abs(vectors), axis=0)[:, None])).mT
        factors = xp.where(values > 0, flips, 0.0)
        self.eigenvalues_, self.eigenvectors_, self._n_features_out = (
            values,
            vectors * factors,
            count,
        )
        return factors

    def _own_components(self) -> Array:
        return self.eigenvectors_ * backend_of(self.eigenvalues_).xp.sqrt(self.eigenvalues_)

    def _kernel(self) -> SampleKernel:
        named = {"gamma": self.gamma_, "degree": self.degree, "coef0": self.coef0}
        return SampleKernel.of(self.kernel, named, self.kernel_params, self.n_jobs)

    def __sklearn_tags__(self) -> Any:
        return with_tags(super().__sklearn_tags__(), self.kernel)


def _ritz_pairs(K: Matrix, indices: Array) -> tuple[Array, Array, Array]:
    """The centred kernel's eigenpairs within a subspace, and K's row means.

    The subspace comes from the columns at `indices`, and one more product with K. Unlike Nystrom's
    formula, a projection cannot give an eigenvalue that is too large.
    """
    backend, n = K.backend, K.shape[0]
    xp, ones = backend.xp, backend.zeros((1, n), K.dtype) + n**-0.5
    image = K.rows(indices)
    for _ in range(1 if indices.shape[0] == n else 2):
        # With the constant vector first, the others are centred.
        Q = lq(backend, xp.concat([ones, image])[:n, :])[1][1:, :]
        both = times_rows(K, xp.concat([ones, Q]))
        image = both[1:, :]
    values, turn = backend.eigh((image @ Q.mT + Q @ image.mT) / 2)
    values, vectors = (
        xp.concat([values, xp.zeros_like(ones[0, :1])]),
        xp.concat([turn.mT @ Q, 0 * ones]),
    )
    order = xp.argsort(-values)
    return xp.take(values, order), backend.take_rows(vectors, order).mT, both[0, :] * n**-0.5


def _warn_if_negative(values: Array) -> None:
    xp = backend_of(values).xp
    if values[-1] < -_NEGATIVE[xp.finfo(values.dtype).bits] * xp.abs(values[0]):
        warnings.warn(
            f"The kernel is not positive semidefinite: the components asked for include an "
            f"eigenvalue of {float(values[-1]):.3g}, beside a largest of {float(values[0]):.3g}. "
            "Those are zero. Pass fewer n_components, or a positive semidefinite kernel.",
            RuntimeWarning,
            stacklevel=4,
        )

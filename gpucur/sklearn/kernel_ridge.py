"""A replacement for `sklearn.kernel_ridge.KernelRidge`."""

import contextlib
from typing import Any, Literal, Self

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from gpucur import arguments
from gpucur.backends import Array, backend_of, is_array
from gpucur.fused import as_divisor
from gpucur.inputs import as_matrix
from gpucur.inputs.operands import to_backend
from gpucur.linalg.definiteness import NotPositiveSemidefinite
from gpucur.linalg.roots import inverse_root
from gpucur.matrices import Matrix
from gpucur.models import Regression
from gpucur.models.fitting import Options
from gpucur.models.regress import regression
from gpucur.selection import Selector
from gpucur.sklearn.arguments import (
    as_rng,
    following,
    new_samples,
    sample_weights,
    samples,
    uniform_indices,
    with_tags,
)
from gpucur.sklearn.kernels import SampleKernel, rows
from gpucur.sklearn.normalization import signed_inverse_root
from gpucur.typing import NystromMethod


class KernelRidge(MultiOutputMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """scikit-learn's `KernelRidge`, in O(n_samples n_components^2) time, by `gpucur.regress`.

    With no more samples than `n_components`, it is exact. A kernel that turns out not to be
    positive semidefinite gets uniform landmarks.

    Parameters
    ----------
    alpha, kernel, gamma, degree, coef0, kernel_params
        As in scikit-learn.
    n_components : int
        The most landmarks to use.
    method : str or gpucur.Selector
        As for `gpucur.regress`.
    random_state : None, int, numpy.random.RandomState or Generator

    Attributes
    ----------
    X_fit_, dual_coef_, component_indices_
        The landmarks, their coefficients, and their places among the samples. As in scikit-learn,
        a prediction is `kernel(X, X_fit_) @ dual_coef_`.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucur.sklearn import KernelRidge
    >>> X = np.linspace(0, 6, 5000)[:, None]
    >>> model = KernelRidge(1e-3, kernel="rbf", n_components=30, random_state=0)
    >>> model.fit(X, np.sin(X[:, 0])).predict([[np.pi / 6]]).round(3)
    array([0.5])
    """

    def __init__(
        self,
        alpha: Any = 1,
        *,
        kernel: Any = "linear",
        gamma: float | None = None,
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
        n_components: int = 1000,
        method: NystromMethod | Literal["supervised"] | Selector = "auto",
        random_state: Any = None,
    ) -> None:
        self.alpha = alpha
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.kernel_params = kernel_params
        self.n_components = n_components
        self.method = method
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the landmarks and their coefficients. A sample of weight zero is left out."""
        y, sample_weight = following(X, y), following(X, sample_weight)
        X, y = samples(self, X, y=y, multi_output=True, y_numeric=True)
        backend = backend_of(X)
        kernel = self._kernel()
        xp = backend.xp
        count = arguments.integer("n_components", self.n_components)
        Y = backend.cast(to_backend(y, backend, "y"), X.dtype)
        Y = xp.reshape(Y, (X.shape[0], -1))
        weights = sample_weights(sample_weight, X)
        (used,) = xp.nonzero(weights)
        part = X if used.shape[0] == X.shape[0] else rows(X, used)
        if kernel.precomputed and part is not X:
            kernel.matrix(X)
            part = rows(part.T, used).T
        Y, weights = xp.take(Y, used, axis=0), xp.take(weights, used)
        alphas = _alphas(self.alpha, Y)
        with backend.context():
            indices, coefficients = self._solve(
                kernel.matrix(part), part, Y, weights, alphas, count
            )
        self.component_indices_ = xp.take(used, indices)
        self.X_fit_ = rows(X, self.component_indices_)
        self.dual_coef_ = coefficients[:, 0] if y.ndim == 1 else coefficients
        return self

    def predict(self, X: Any) -> Any:
        """One value, or one row, for each sample."""
        check_is_fitted(self)
        coefficients = self.dual_coef_
        X = new_samples(self, X, coefficients, "predict")
        mixer = coefficients[None, :] if coefficients.ndim == 1 else coefficients.mT
        predicted = self._kernel().apply(X, self.X_fit_, self.component_indices_, mixer)
        return predicted[:, 0] if coefficients.ndim == 1 else predicted

    def _solve(
        self, K: Any, X: Any, Y: Array, weights: Array, alphas: list[float], count: int
    ) -> tuple[Array, Array]:
        """The landmarks and their coefficients. Each distinct alpha takes a solve of its own."""
        backend = K.backend
        rng = as_rng(self.random_state)
        xp = backend.xp
        n = X.shape[0]
        groups = (
            [slice(None)] if len(alphas) == 1 else [slice(i, i + 1) for i in range(len(alphas))]
        )
        tasks = [(Y[:, group], alpha) for group, alpha in zip(groups, alphas, strict=True)]
        if count >= n:
            dense = K.to_dense()
            parts = [_dual_coefficients(dense, y, weights, alpha) for y, alpha in tasks]
            return backend.arange(n), xp.concat(parts, axis=1)
        with contextlib.suppress(NotPositiveSemidefinite):
            return self._on_landmarks(as_matrix(K), Y, tasks, weights, count, rng)
        indices = uniform_indices(X, count, rng)
        root, signs = signed_inverse_root(K.submatrix(indices), backend.eps(K.dtype))
        F = self._kernel().apply(X, rows(X, indices), indices, root)
        gram = (F.mT * weights) @ F
        weighted = F.mT * weights
        noise = count * backend.eps(K.dtype)
        parts = [
            xp.linalg.pinv(gram + alpha * signs, rtol=noise) @ (weighted @ y) for y, alpha in tasks
        ]
        return indices, root.mT @ xp.concat(parts, axis=1)

    def _on_landmarks(
        self, K: Matrix, Y: Array, tasks: Any, weights: Array, count: int, rng: Any
    ) -> tuple[Array, Array]:
        """The landmarks are chosen for all the targets, at the first alpha."""
        xp = K.backend.xp
        # A smaller shift would only fit the rounding errors of the kernel.
        least = K.backend.eps(K.dtype) * float(as_divisor(xp.max(xp.abs(K.diagonal()) * weights)))

        def fit(y: Array, alpha: float, **sizes: Any) -> Regression:
            shifts = max(alpha, least) / weights
            shifts = shifts[:1] if xp.all(shifts == shifts[0]) else shifts
            return regression(K, y, shifts, Options(), self.method, rng, sizes, mean_only=True)

        first = fit(Y, tasks[0][1], rank=count)
        models = [first] if len(tasks) == 1 else [fit(*x, indices=first.indices) for x in tasks]
        return first.indices, xp.concat([model._fit.coefficients for model in models], axis=1)

    def _kernel(self) -> SampleKernel:
        named = {"gamma": self.gamma, "degree": self.degree, "coef0": self.coef0}
        return SampleKernel.of(self.kernel, named, self.kernel_params)

    def __sklearn_tags__(self) -> Any:
        return with_tags(super().__sklearn_tags__(), self.kernel)


def _dual_coefficients(K: Array, Y: Array, weights: Array, alpha: float) -> Array:
    """`inv(K + alpha / weights) @ Y`, less the directions where both terms are rounding error."""
    backend = backend_of(K)
    xp = backend.xp
    double = backend.double_dtype(K.dtype)
    roots = xp.sqrt(backend.cast(weights, double))[:, None]
    A = backend.cast(K, double) * roots * roots.mT
    B = backend.cast(Y, double) * roots
    noise = 4 * backend.eps(K.dtype) * float(xp.max(xp.sum(xp.abs(A), axis=1)))
    if alpha > 100 * noise:
        root, definite = inverse_root(
            A + alpha * backend.eye(A.shape[0], double),
            backend.eps(double) / 64,
            backend.eps(double),
        )
        if definite:
            return backend.cast(roots * (root.mT @ (root @ B)), K.dtype)
    values, V = backend.eigh((A + A.mT) / 2)
    clear = (xp.abs(values + alpha) > noise) & ((xp.abs(values) > noise) | (alpha > 100 * noise))
    inverse = xp.where(clear, 1 / as_divisor(values + alpha), 0.0)
    return backend.cast(roots * (V @ (inverse[:, None] * (V.mT @ B))), K.dtype)


def _alphas(alpha: Any, Y: Array) -> list[float]:
    alphas = np.atleast_1d(
        np.asarray(backend_of(alpha).to_host(alpha) if is_array(alpha) else alpha, float)
    )
    if alphas.shape not in ((1,), (Y.shape[1],)) or not ((alphas >= 0) & (alphas < np.inf)).all():
        raise ValueError(
            f"alpha is {alpha!r}. Pass one number of 0 or more, or one for each target."
        )
    return list(alphas[: 1 if (alphas == alphas[0]).all() else None].tolist())

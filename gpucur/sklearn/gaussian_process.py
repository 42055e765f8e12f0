"""Gaussian processes for regression and classification, with no choices to make."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, check_is_fitted, column_or_1d

from gpucur import arguments
from gpucur.backends import NUMPY, Array, backend_of, is_array, on_host
from gpucur.backends.random import host_generator
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.kernels import Kernel
from gpucur.matrices.frame import Axis
from gpucur.models import classes, regress, tune, updating
from gpucur.models.tuning.parameters import continuous_values
from gpucur.models.tuning.starts import with_feature_scales
from gpucur.sklearn.arguments import as_rng, following, new_samples, samples, with_tags
from gpucur.sklearn.process_kernels import translate

#: Up to this many samples, all are landmarks; beyond, by default the second number.
_ALL_UP_TO, _LANDMARKS = 1500, 128
#: A classifier chooses its kernel on this many samples, and its temperature on the second number.
_FOR_KERNEL, _FOR_TEMPERATURE = 1000, 4000


class _Process(BaseEstimator):  # type: ignore[misc]
    def __init__(
        self,
        kernel: Any = None,
        *,
        n_components: int | None = None,
        neighbors: int = 30,
        tune: bool = True,
        random_state: Any = None,
    ) -> None:
        self.kernel = kernel
        self.n_components = n_components
        self.neighbors = neighbors
        self.tune = tune
        self.random_state = random_state

    def _matrix(self, X: Array, kernel: Kernel) -> KernelMatrix:
        """With the names of the features, which validation has taken off X."""
        names = getattr(self, "feature_names_in_", None)
        K = KernelMatrix(X, kernel=kernel._bind(X, names))
        return K.changed(layout=replace(K.layout, names=Axis(labels=names)))

    def _regress(self, X: Array, y: Array, kernel: Kernel, shift: float, rng: Any) -> None:
        n, count = X.shape[0], self.n_components
        count = (
            (n if n <= _ALL_UP_TO else _LANDMARKS)
            if count is None
            else arguments.integer("n_components", count)
        )
        neighbors = arguments.integer("neighbors", self.neighbors, low=0)
        options: Any = (
            {"indices": range(n)}
            if count >= n
            else {"rank": count, "neighbors": neighbors, "method": "greedy_cholesky"}
        )
        self.model_ = regress(
            self._matrix(X, kernel), y, shift=shift, intercept=True, rng=rng, **options
        )
        self.kernel_, self.shift_ = kernel, shift

    def _new_samples(self, X: Any, method: str) -> Array:
        check_is_fitted(self)
        return new_samples(self, X, self.model_.shift, method, accept_sparse=False)

    def __sklearn_tags__(self) -> Any:
        tags = with_tags(super().__sklearn_tags__())
        tags.input_tags.sparse = False
        return tags


class GPRegressor(MultiOutputMixin, RegressorMixin, _Process):  # type: ignore[misc]
    """A Gaussian process that learns its kernel and noise, and costs time linear in the samples.

    It is `gpucur.tune`, and then `gpucur.regress` with an intercept and neighbours. Neither X nor y
    needs to be scaled.

    Parameters
    ----------
    kernel : gpucur.kernels.Kernel, or one of scikit-learn's, optional
        By default Matern's with `nu=1.5`, and a length scale for each feature.
    n_components : int, optional
        The most landmarks to use. By default 128, but up to 1500 samples all, which is exact.
    neighbors : int
        As for `gpucur.regress`.
    tune : bool
        False keeps the kernel's parameters, and learns only the noise, unless a `WhiteKernel` gives
        that. The default kernel then follows the spread of X and y.
    random_state : None, int, numpy.random.RandomState or Generator

    Attributes
    ----------
    model_ : gpucur.Regression
        In the units of X and y, so that `gpucur.save` keeps all of it.
    kernel_, shift_
        The kernel and the variance of the noise.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucur.sklearn import GPRegressor
    >>> X, noise = np.random.default_rng(0).uniform(-3, 3, size=(2, 300, 1))
    >>> model = GPRegressor(random_state=0).fit(X, 100 * np.sin(X[:, 0]) + noise[:, 0])
    >>> mean, deviation = model.predict([[np.pi / 2]], return_std=True)
    >>> bool(abs(mean[0] - 100) < deviation[0] < 3)
    True
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Learn the kernel and the noise, and fit the model."""
        X, y = samples(
            self, X, y=following(X, y), multi_output=True, y_numeric=True, accept_sparse=False
        )
        (kernel, shift, fixed), rng = (
            translate(self.kernel, X.shape[1]),
            host_generator(as_rng(self.random_state)),
        )
        K = self._matrix(X, kernel)
        if not arguments.flag("tune", self.tune):
            if self.kernel is None:
                variance = float(np.var(on_host(y), axis=0).mean()) or 1.0
                K = K.changed(bound=with_feature_scales(K)) * variance
            fixed = [*continuous_values(K.bound), "amplitude", *["shift"] * (shift is not None)]
        kernel, shift, _ = tune(K, y, shift=shift, fixed=fixed, rng=rng)
        self._regress(X, y, kernel, shift, rng)
        return self

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """The mean; and if asked, the standard deviation or covariance of new observations."""
        if return_std and return_cov:
            raise ValueError("Pass at most one of return_std and return_cov.")
        X, model = self._new_samples(X, "predict"), self.model_
        mean = model.predict(X)
        if not (return_std or return_cov):
            return mean
        backend = backend_of(mean)
        if return_std:
            spread = backend.xp.sqrt(model.variance(X) + model.shift)
        else:
            spread = model.covariance(X) + model.shift * backend.eye(X.shape[0], mean.dtype)
        return mean, spread if mean.ndim == 1 else backend.xp.stack(
            [spread] * mean.shape[1], axis=-1
        )


class GPClassifier(ClassifierMixin, _Process):  # type: ignore[misc]
    """A classifier with calibrated probabilities: a Gaussian process on a target for each class.

    The features are standardised. One length scale and the noise are chosen by the log loss of
    leaving one sample out, and so is the temperature of the softmax that gives the probabilities.

    Parameters
    ----------
    kernel, n_components, neighbors, random_state
        As for `GPRegressor`.
    tune : bool
        False keeps the kernel's length scales.

    Attributes
    ----------
    model_ : gpucur.Regression
        It predicts a score for each class, from the raw features.
    temperature_ : float
        The probabilities are the softmax of the scores over this.
    classes_, kernel_, shift_, n_features_in_, feature_names_in_
        As in scikit-learn and `GPRegressor`.

    Examples
    --------
    >>> import numpy as np
    >>> from gpucur.sklearn import GPClassifier
    >>> X = np.random.default_rng(0).normal(size=(300, 2))
    >>> model = GPClassifier(random_state=0).fit(X, np.where(X[:, 0] * X[:, 1] > 0, "same", "not"))
    >>> model.predict([[1.0, 1.0], [1.0, -1.0]]).tolist()
    ['same', 'not']
    """

    def fit(self, X: Any, y: Any) -> Self:
        """Choose the kernel, fit the scores, and calibrate them."""
        X, rng = samples(self, X, accept_sparse=False), host_generator(as_rng(self.random_state))
        backend, labels = backend_of(X), self._encode(X, y)
        targets = backend.cast(
            backend.asarray(labels[:, None] == np.arange(self.classes_.shape[0])), X.dtype
        )
        with backend.context():
            K = self._matrix(X, translate(self.kernel, X.shape[1]).kernel)
            K, some = (
                K.changed(bound=with_feature_scales(K)),
                rng.permutation(len(labels))[:_FOR_KERNEL],
            )
            places = backend.asarray(some, backend.default_dtype("indexing"))
            part = K.on(K.down.take(places)), backend.take_rows(targets, places), labels[some]
            if arguments.flag("tune", self.tune):
                kernel, shift = classes.best_width(*part)
            else:
                kernel, shift = K.kernel, classes.best_shift(*part)[1]
            self._regress(X, targets, kernel, shift, rng)
            self.temperature_ = 1 / classes.calibrate(*self._held_out(X, targets, labels))[0]
        return self

    def predict_proba(self, X: Any) -> Any:
        """The probability of each of `classes_`, for each sample."""
        scores = self._scores(X, "predict_proba") / self.temperature_
        xp = backend_of(scores).xp
        odds = xp.exp(scores - xp.max(scores, axis=1, keepdims=True))
        return odds / xp.sum(odds, axis=1, keepdims=True)

    def predict(self, X: Any) -> Any:
        """The most probable class."""
        scores = self._scores(X, "predict")
        best, backend = backend_of(scores).xp.argmax(scores, axis=1), backend_of(self.classes_)
        return backend.take(
            self.classes_, best if backend == backend_of(best) else backend.asarray(on_host(best))
        )

    def _scores(self, X: Any, method: str) -> Array:
        X = self._new_samples(X, method)
        return self.model_.predict(X)

    def _encode(self, X: Array, y: Any) -> Any:
        """Set `classes_`, and return each sample's place in it, on the host."""
        if y is None:
            raise ValueError("GPClassifier requires y to be passed, but the target y is None.")
        given = column_or_1d(np.asarray(on_host(y) if is_array(y) else y), warn=True)
        check_consistent_length(np.empty(X.shape[0]), given)
        check_classification_targets(given)
        found, labels = np.unique(given, return_inverse=True)
        if len(found) < 2:
            raise ValueError("y holds only one class. Pass samples of at least two.")
        # JAX's 32 bits would change larger labels.
        on_device = (
            found.dtype.kind in "biuf"
            and backend_of(X) is not NUMPY
            and abs(found * 1.0).max() < 2**24
        )
        self.classes_ = backend_of(X).asarray(found) if on_device else found
        return labels

    def _held_out(self, X: Array, targets: Array, labels: Any) -> tuple[Any, Any]:
        """Scores of some samples, each from the model without it; and their labels."""
        fit = self.model_._fit
        if fit.local is None:
            return np.asarray(on_host(self.model_.leave_one_out(X, targets)), float), labels
        count = min(_FOR_TEMPERATURE, len(labels))
        scores = updating.local_leave_one_out(fit, count)
        return np.asarray(on_host(scores), float), labels[on_host(fit.local.order)[:count]]

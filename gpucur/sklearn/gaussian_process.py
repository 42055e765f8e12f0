"""A Gaussian process for regression, with no choices to make."""

from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin

from gpucur import arguments
from gpucur.backends import Array, backend_of, on_host
from gpucur.backends.progress import shown
from gpucur.backends.random import host_generator
from gpucur.models.tuning import Learned, guessed, learn
from gpucur.models.tuning.parameters import Limits
from gpucur.sklearn.arguments import as_rng, following, sample_weights
from gpucur.sklearn.process import Process
from gpucur.sklearn.process_kernels import translate


class GPRegressor(MultiOutputMixin, RegressorMixin, Process):  # type: ignore[misc]
    """A Gaussian process that learns its kernel and noise, and costs time linear in the samples.

    It is `gpucur.tune`, and then `gpucur.regress` with an intercept and neighbours. Neither X nor y
    needs to be scaled.

    Parameters
    ----------
    kernel : gpucur.kernels.Kernel, or one of scikit-learn's, optional
        By default it is chosen by the likelihood: Matern's with `nu=1.5` or an RBF kernel, maybe
        plus a Matern kernel of longer scales. Each has a length scale for each feature. The bounds
        of scikit-learn's kernels hold, unless they are its defaults.
    n_components : int, optional
        The most landmarks to use. By default all of up to 1500 samples, which is exact. Beyond
        that, from 128 to 2048: as many as clearly lower the error.
    neighbors : int
        As for `gpucur.regress`.
    tune : bool
        False keeps the kernel's parameters, and learns only the noise, unless a `WhiteKernel` gives
        that. The default kernel then follows the spread of X and y.
    random_state : None, int, numpy.random.RandomState or Generator
    progress : bool
        Show progress bars.

    Attributes
    ----------
    model_ : gpucur.Regression
        In the units of X and y, so that `gpucur.save` keeps all of it.
    kernel_, shift_
        The kernel, and the variance of the noise in a sample of weight 1.
    variance_factors_ : array, shape (n_targets,)
        Each target's variances are those of `model_` times its factor. For one target it is 1.
    converged_, log_likelihood_
        Those of `gpucur.tune`.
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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn the kernel and the noise, and fit the model.

        A sample's noise is `shift_` over its weight, so one of weight zero is left out.
        """
        X, y = self._samples(X, y=following(X, y), multi_output=True, y_numeric=True)
        backend = backend_of(X)
        weights = None
        rng = host_generator(as_rng(self.random_state))
        if sample_weight is not None:
            weights = np.asarray(on_host(sample_weights(following(X, sample_weight), X)), float)
            used = backend.asarray(np.flatnonzero(weights), backend.default_dtype("indexing"))
            X = backend.take_rows(X, used)
            y = backend.xp.take(y, used, axis=0)
            weights = weights[weights > 0]
        with backend.context(), shown(self.progress, "tune"):
            tuned, factors, _ = self._learn(X, y, weights, rng)
        self.shift_, self.converged_ = tuned.shift, tuned.converged
        self.log_likelihood_ = tuned.log_likelihood
        self._regress(
            X, y, tuned.kernel, self.shift_ if weights is None else self.shift_ / weights, rng
        )
        self.variance_factors_ = self._beside_model(factors)
        return self

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """The mean; and if asked, the standard deviation or covariance of new observations."""
        if return_std and return_cov:
            raise ValueError("Pass at most one of return_std and return_cov.")
        X = self._new_samples(X, "predict")
        model = self.model_
        backend = backend_of(X)
        if return_std:
            mean, variance = model._mean_and_variance(X)
            return mean, backend.xp.sqrt(self._for_each_target(variance + self.shift_, mean))
        mean = model.predict(X)
        if not return_cov:
            return mean
        covariance = model._covariance(X) + self.shift_ * backend.eye(X.shape[0], mean.dtype)
        return mean, self._for_each_target(covariance, mean)

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> Any:
        """Draws of new observations: the shape of `predict`'s mean, and then `n_samples`.

        They include the noise, as the deviations of `predict` do. For the function alone, call
        `model_.sample`.
        """
        X = self._new_samples(X, "sample_y")
        model = self.model_
        backend = backend_of(X)
        rng = host_generator(as_rng(random_state))
        mean = model.predict(X)
        draws = model._deviations(X, arguments.integer("n_samples", n_samples), rng)
        noise = backend.random(rng).normal(tuple(draws.shape), draws.dtype)
        draws = draws + self.shift_**0.5 * noise
        factors = self._for_each_target(backend.zeros((1,), mean.dtype) + 1, mean)
        return mean[..., None] + factors[..., None] ** 0.5 * draws

    def _learn(self, X: Array, y: Array, weights: Any, rng: np.random.Generator) -> Learned:
        kernel, shift, fixed, bounds = translate(self.kernel, X.shape[1])
        K = self._matrix(X, kernel)
        tunes = arguments.flag("tune", self.tune)
        if not tunes:
            fixed = ["shift"] * (shift is not None)
            K = K if self.kernel is not None else K.changed(bound=guessed(K, y, rng))
            fixed += [*K.bound.declared(), "amplitude"]
        limits = Limits(fixed, bounds, shift)
        return learn(
            K,
            y,
            None if weights is None else 1 / weights,
            limits,
            rng,
            tunes and self.kernel is None,
        )

    def _for_each_target(self, variances: Array, mean: Array) -> Array:
        return variances if mean.ndim == 1 else variances[..., None] * self.variance_factors_

"""A Gaussian process for classification."""

from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, column_or_1d

from gpucur import arguments
from gpucur.backends import NUMPY, Array, backend_of, is_array, on_host
from gpucur.backends.progress import shown
from gpucur.backends.random import host_generator
from gpucur.models import classes
from gpucur.models.tuning.parameters import Limits
from gpucur.models.tuning.sample import to_array
from gpucur.sklearn.arguments import as_rng
from gpucur.sklearn.process import Process
from gpucur.sklearn.process_kernels import translate

#: The probabilities are calibrated on about this many samples.
_FOR_CALIBRATION = 4000


class GPClassifier(ClassifierMixin, Process):  # type: ignore[misc]
    """A classifier with calibrated probabilities: a Gaussian process on a target for each class.

    The length scales and the noise are chosen by the log loss of leaving one sample out, and so is
    the softmax that gives the probabilities. The likelihood may set each feature's relative scale.

    Parameters
    ----------
    kernel, n_components, neighbors, random_state, progress
        As for `GPRegressor`, but the default kernel is always Matern's, and a `WhiteKernel`
        has no say.
    tune : bool
        False keeps the kernel's length scales.

    Attributes
    ----------
    model_ : gpucur.Regression
        It predicts a score for each class, from the features as they were given.
    temperature_, offsets_
        The probabilities are the softmax of `scores / temperature_ + offsets_`.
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
        X = self._samples(X)
        rng = host_generator(as_rng(self.random_state))
        backend = backend_of(X)
        labels = self._encode(X, y)
        kernel, _, fixed, bounds = translate(self.kernel, X.shape[1])
        bounds.pop("shift", None)
        limits = Limits([name for name in fixed if name != "shift"], bounds)
        with backend.context():
            K = self._matrix(X, kernel)
            targets = to_array(K, labels[:, None] == np.arange(self.classes_.shape[0]))
            with shown(self.progress, "tune"):
                tunes = arguments.flag("tune", self.tune)
                kernel, self.shift_ = classes.best_kernel(K, labels, limits if tunes else None, rng)
            self._regress(X, targets, kernel, self.shift_, rng)
            scores, places = self.model_._held_out(X, targets, _FOR_CALIBRATION)
        scores = np.asarray(on_host(scores), float)
        seen = labels[on_host(places)]
        factor, offsets, _ = classes.calibrate(scores, seen, np.bincount(labels) / len(labels))
        self.temperature_ = 1 / factor
        self.offsets_ = self._beside_model(offsets)
        return self

    def predict_proba(self, X: Any) -> Any:
        """The probability of each of `classes_`, for each sample."""
        scores = self._scores(X, "predict_proba")
        xp = backend_of(scores).xp
        odds = xp.exp(scores - xp.max(scores, axis=1, keepdims=True))
        return odds / xp.sum(odds, axis=1, keepdims=True)

    def predict(self, X: Any) -> Any:
        """The most probable class."""
        scores = self._scores(X, "predict")
        best = backend_of(scores).xp.argmax(scores, axis=1)
        backend = backend_of(self.classes_)
        return backend.take(
            self.classes_, best if backend == backend_of(best) else backend.asarray(on_host(best))
        )

    def _scores(self, X: Any, method: str) -> Array:
        X = self._new_samples(X, method)
        return self.model_.predict(X) / self.temperature_ + self.offsets_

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

"""Feature selection by the interpolative decomposition."""

from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from gpucur import arguments
from gpucur.backends import backend_of, is_array
from gpucur.decompositions.interpolative import interpolative
from gpucur.inputs import as_matrix
from gpucur.selection import Selector
from gpucur.sklearn.arguments import as_rng, following, require_as_fitted, samples, with_tags
from gpucur.typing import Method


class CURSelector(SelectorMixin, BaseEstimator):  # type: ignore[misc]
    """Keep the features from which all the others can best be rebuilt; or if asked, the target.

    Features are compared as they are: put a `StandardScaler` first if their units differ. The cost
    is that of `gpucur.interpolative`.

    Parameters
    ----------
    n_features_to_select : int or float, optional
        A number, or a share of the features; by default half. With `tol`, it is a ceiling.
    tol : float, optional
        Keep about the fewest that rebuild the data to this relative Frobenius error.
    method : str or gpucur.Selector
    random_state : None, int, numpy.random.RandomState or Generator
    supervised : bool
        Keep the features whose span best explains `y`, with no intercept.

    Attributes
    ----------
    indices_ : integer array
        The chosen features. `transform` gives them in their original order.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> from gpucur.sklearn import CURSelector
    >>> X = [[1.0, 0.0, 0.0], [2.0, 0.0, 1.0], [3.0, 0.0, 5.0]]
    >>> CURSelector(2, random_state=0).fit(X).get_support()
    array([ True, False,  True])
    """

    def __init__(
        self,
        n_features_to_select: float | None = None,
        *,
        tol: float | None = None,
        method: Method | Selector = "auto",
        random_state: Any = None,
        supervised: bool = False,
    ) -> None:
        self.n_features_to_select = n_features_to_select
        self.tol = tol
        self.method = method
        self.random_state = random_state
        self.supervised = supervised

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the features. `y` is ignored unless `supervised`."""
        if arguments.flag("supervised", self.supervised):
            y = following(X, y)
            X, y = samples(self, X, y=y, multi_output=True, y_numeric=True)
        else:
            X, y = samples(self, X), None
        count = self._count(X.shape[1])
        result = interpolative(
            X,
            min(count, X.shape[0]),
            tol=self.tol,
            method=self.method,
            target=y,
            rng=as_rng(self.random_state),
        )
        self.indices_ = result.indices
        if self.tol is None and count > result.rank:
            # As many features as there are samples rebuild everything. The longest fill the rest.
            backend, lengths = backend_of(X), as_matrix(X).T.row_norms() * 1
            rest = backend.largest(backend.put(lengths, result.indices, -1.0), count - result.rank)
            self.indices_ = backend.xp.concat([result.indices, rest])
        return self

    def transform(self, X: Any) -> Any:
        """The chosen features, in their original order."""
        if not (get_config()["array_api_dispatch"] and is_array(X)):
            return super().transform(X)
        check_is_fitted(self)
        X = validate_data(self, X, dtype=None, reset=False)
        require_as_fitted(self, X, self.indices_, "transform")
        backend = backend_of(X)
        return backend.xp.take(X, backend.asarray(self.get_support(indices=True)), axis=1)

    def inverse_transform(self, X: Any) -> Any:
        """`X`, with columns of zeros for the features that were left out."""
        if not (get_config()["array_api_dispatch"] and is_array(X)):
            return super().inverse_transform(X)
        backend, kept = backend_of(X), self.get_support()
        if X.ndim != 2 or X.shape[1] != kept.sum():
            raise ValueError(f"X has shape {X.shape}. Pass the {kept.sum()} chosen features.")
        spread = backend.xp.take(X, backend.asarray(np.maximum(kept.cumsum() - 1, 0)), axis=1)
        return backend.xp.where(backend.asarray(kept), spread, backend.xp.zeros_like(spread))

    def _count(self, n: int) -> int:
        wanted, name = self.n_features_to_select, "n_features_to_select"
        if wanted is None:
            return n if self.tol is not None else max(1, n // 2)
        if isinstance(wanted, float):
            return n if wanted == 1 else max(1, int(n * arguments.real(name, wanted, 0, 1)))
        return arguments.integer(name, wanted, high=n, limit="n_features")

    def _get_support_mask(self) -> Any:
        check_is_fitted(self)
        return np.isin(
            np.arange(self.n_features_in_), backend_of(self.indices_).to_host(self.indices_)
        )

    def __sklearn_tags__(self) -> Any:
        tags = with_tags(super().__sklearn_tags__())
        tags.target_tags.required = bool(self.supervised)
        return tags

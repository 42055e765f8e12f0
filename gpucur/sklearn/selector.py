"""Feature selection by the interpolative decomposition."""

from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from gpucur import arguments
from gpucur.backends import Array, backend_of, is_array, on_host
from gpucur.decompositions.interpolative import interpolative
from gpucur.inputs import as_matrix
from gpucur.inputs.indices import column_indices, column_mask, is_empty
from gpucur.inputs.labels import frame_of
from gpucur.matrices import Matrix
from gpucur.matrices.frame import Frame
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
    warm_start : bool
        Let a later `fit` keep the features that are already chosen, and only add to them.
    keep, exclude : sequences of int or of names, or boolean masks, optional
        Features that are always kept, and those that never are. The kept ones count among
        `n_features_to_select`.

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

    indices_: Array

    def __init__(
        self,
        n_features_to_select: float | None = None,
        *,
        tol: float | None = None,
        method: Method | Selector = "auto",
        random_state: Any = None,
        supervised: bool = False,
        warm_start: bool = False,
        keep: Any = None,
        exclude: Any = None,
    ) -> None:
        self.n_features_to_select = n_features_to_select
        self.tol = tol
        self.method = method
        self.random_state = random_state
        self.supervised = supervised
        self.warm_start = warm_start
        self.keep = keep
        self.exclude = exclude

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the features. `y` is ignored unless `supervised`."""
        warm = arguments.flag("warm_start", self.warm_start) and hasattr(self, "indices_")
        if warm:
            validate_data(self, X, reset=False, skip_check_array=True)
        frame = Frame(columns=frame_of(X).columns)
        if arguments.flag("supervised", self.supervised):
            y = following(X, y)
            X, y = samples(self, X, y=y, multi_output=True, y_numeric=True)
        else:
            X = samples(self, X)
            y = None
        features = as_matrix(X).changed(frame=frame)
        kept, excluded = (_positions(features, getattr(self, x), x) for x in ("keep", "exclude"))
        if both := set(kept) & set(excluded):
            raise ValueError(f"keep and exclude share feature {min(both)}. Pass it in only one.")
        if warm:
            earlier = on_host(self.indices_).tolist()
            kept = list(dict.fromkeys([*(i for i in earlier if i not in excluded), *kept]))
        self.indices_ = interpolative(
            X,
            self._count(X.shape[1], len(kept), len(excluded)),
            tol=self.tol,
            method=self.method,
            target=y,
            indices=kept,
            exclude=excluded,
            rng=as_rng(self.random_state),
        ).indices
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
        backend = backend_of(X)
        kept = self.get_support()
        if X.ndim != 2 or X.shape[1] != kept.sum():
            raise ValueError(f"X has shape {X.shape}. Pass the {kept.sum()} chosen features.")
        spread = backend.xp.take(X, backend.asarray(np.maximum(kept.cumsum() - 1, 0)), axis=1)
        return backend.xp.where(backend.asarray(kept), spread, backend.xp.zeros_like(spread))

    def _count(self, n: int, n_kept: int, n_excluded: int) -> int:
        wanted = self.n_features_to_select
        name = "n_features_to_select"
        if wanted is None:
            return n if self.tol is not None else max(min(n // 2, n - n_excluded), n_kept, 1)
        if isinstance(wanted, float):
            wanted = n if wanted == 1 else max(1, int(n * arguments.real(name, wanted, 0, 1)))
        count = arguments.integer(name, wanted, high=n, limit="n_features")
        if count < n_kept:
            raise ValueError(
                f"{name} is {count}, but keep and warm_start hold {n_kept} features. "
                "Pass at least as many."
            )
        return count

    def _get_support_mask(self) -> Any:
        check_is_fitted(self)
        return np.isin(
            np.arange(self.n_features_in_), backend_of(self.indices_).to_host(self.indices_)
        )

    def __sklearn_tags__(self) -> Any:
        tags = with_tags(super().__sklearn_tags__())
        tags.target_tags.required = bool(self.supervised)
        return tags


def _positions(X: Matrix, features: Any, name: str) -> list[int]:
    """Distinct, and in the order given."""
    if is_empty(features):
        return []
    if (mask := column_mask(X, features, name)) is not None:
        return np.flatnonzero(on_host(mask)).tolist()
    return list(dict.fromkeys(on_host(column_indices(X, features, name)).tolist()))

"""What the two Gaussian process estimators share."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.gaussian_process import kernels as theirs
from sklearn.utils.validation import check_is_fitted

from gpucur import arguments
from gpucur.backends import Array, backend_of
from gpucur.kernel_matrices.matrix import KernelMatrix
from gpucur.kernels import Kernel
from gpucur.kernels.named import as_kernel
from gpucur.matrices.frame import Axis
from gpucur.models import regress
from gpucur.models.rank import worthwhile_rank
from gpucur.sklearn.arguments import require_as_fitted, samples, with_tags

#: Up to this many samples, all are landmarks.
_ALL_UP_TO = 1500
_PREFIX = "kernel__"
_ADVICE = (
    "It takes only numbers. For text columns or missing values, put scikit-learn's OneHotEncoder "
    "and SimpleImputer before it in a pipeline, as the manual's page on regression shows."
)


class Process(BaseEstimator):  # type: ignore[misc]
    def __init__(
        self,
        kernel: Any = None,
        *,
        n_components: int | None = None,
        neighbors: int = 30,
        tune: bool = True,
        random_state: Any = None,
        progress: bool = False,
    ) -> None:
        self.kernel = kernel
        self.n_components = n_components
        self.neighbors = neighbors
        self.tune = tune
        self.random_state = random_state
        self.progress = progress

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """As in scikit-learn. The kernel's own parameters begin with `kernel__`."""
        found: dict[str, Any] = super().get_params(deep)
        if deep and isinstance(self.kernel, Kernel):
            found |= {_PREFIX + name: value for name, value in self.kernel.parameters.items()}
        return found

    def set_params(self, **params: Any) -> Self:
        """As in scikit-learn. A kernel of gpucur's never changes, so it is replaced."""
        kernel = params.get("kernel", self.kernel)
        own = {key.removeprefix(_PREFIX): x for key, x in params.items() if key.startswith(_PREFIX)}
        if own and not isinstance(kernel, theirs.Kernel):
            params = {key: x for key, x in params.items() if not key.startswith(_PREFIX)}
            params["kernel"] = as_kernel("matern" if kernel is None else kernel, {}).replace(own)
        super().set_params(**params)
        return self

    def _samples(self, X: Any, **options: Any) -> Any:
        """scikit-learn's own error for a missing value would point to another model."""
        try:
            return samples(self, X, accept_sparse=False, **options)
        except ValueError as error:
            text = str(error)
            if not any(
                sign in text for sign in ("X contains NaN", "string", "text", "Encode", "encode")
            ):
                raise
            raise ValueError(f"{text.splitlines()[0]} {type(self).__name__}: {_ADVICE}") from None

    def _new_samples(self, X: Any, method: str) -> Array:
        check_is_fitted(self)
        X = self._samples(X, reset=False)
        require_as_fitted(self, X, self.model_.shift, method)
        return X

    def _matrix(self, X: Array, kernel: Kernel) -> KernelMatrix:
        """With the names of the features, which validation has taken off X."""
        names = getattr(self, "feature_names_in_", None)
        K = KernelMatrix(X, kernel=kernel.bind(X, names))
        return K.changed(layout=replace(K.layout, names=Axis(labels=names)))

    def _regress(
        self, X: Array, y: Any, kernel: Kernel, shift: Any, rng: np.random.Generator
    ) -> None:
        """`shift` may be one for each sample."""
        K = self._matrix(X, kernel)
        n = X.shape[0]
        neighbors = arguments.integer("neighbors", self.neighbors, low=0)
        if self.n_components is not None:
            count = arguments.integer("n_components", self.n_components)
        elif n <= _ALL_UP_TO:
            count = n
        else:
            with backend_of(X).context():
                count = worthwhile_rank(
                    K,
                    float(np.median(shift[shift < np.inf]) if np.ndim(shift) else shift),
                    neighbors,
                    rng,
                )
        sizes: Any = {"rank": count, "neighbors": neighbors, "method": "greedy_cholesky"}
        sizes = {"indices": range(n)} if count >= n else sizes
        self.model_ = regress(
            K, y, shift=shift, intercept=True, rng=rng, progress=self.progress, **sizes
        )
        self.kernel_ = kernel

    def _beside_model(self, values: Any) -> Array:
        """Numbers on the host, in the model's library and precision."""
        backend = backend_of(self.model_.shift)
        return backend.asarray(np.asarray(values, f"f{backend.item_bytes(self.model_.dtype)}"))

    def __sklearn_tags__(self) -> Any:
        tags = with_tags(super().__sklearn_tags__())
        tags.input_tags.sparse = False
        return tags

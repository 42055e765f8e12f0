"""From scikit-learn's conventions to gpucur's."""

from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.utils.validation import validate_data

from gpucur.backends import NUMPY, Array, backend_of, is_array, on_host
from gpucur.backends.random import host_generator
from gpucur.inputs.conversion import as_array
from gpucur.inputs.labels import is_instance
from gpucur.inputs.operands import to_backend


def as_rng(random_state: Any) -> Any:
    """Unlike in scikit-learn, None leaves NumPy's global state alone."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return random_state


def numeric(X: Any) -> Any:
    """`X`, unless it is a table with a column of other things, which the error then names."""
    if is_instance(X, "polars", "DataFrame"):
        as_array(X.head(0) if X.width else X, "X")
    elif is_instance(X, "pandas", "DataFrame"):
        for place, dtype in enumerate(X.dtypes):
            if dtype.kind in "mM" or (
                dtype.kind not in "biufc" and not _converts(X.iloc[:, place])
            ):
                as_array(X.iloc[:, [place]], "X")
    return X


def _converts(column: Any) -> bool:
    """scikit-learn reads numbers that are held as text."""
    try:
        np.asarray(column, float)
    except (TypeError, ValueError):
        return False
    return True


def samples(estimator: Any, X: Any, **options: Any) -> Any:
    """`validate_data`, to a floating dtype. With `array_api_dispatch`, `X` stays on its device."""
    dispatched = get_config()["array_api_dispatch"] and is_array(X)
    dtypes = [(xp := backend_of(X).xp if dispatched else np).float64, xp.float32]
    return validate_data(estimator, numeric(X), dtype=dtypes, **{"accept_sparse": "csr"} | options)


def new_samples(estimator: Any, X: Any, fitted: Any, method: str, **options: Any) -> Any:
    """`samples` after the fit. `fitted` is one of the arrays that the fit left."""
    X = samples(estimator, X, reset=False, **options)
    require_as_fitted(estimator, X, fitted, method)
    return X


def require_as_fitted(estimator: Any, X: Any, fitted: Any, method: str) -> None:
    if (found := _place(X)) != (expected := _place(fitted)):
        raise ValueError(
            f"Samples for {type(estimator).__name__}.{method}() must use the same namespace and "
            f"device as those of the fit, {expected}, but are {found}. Move them there, and set "
            "array_api_dispatch as for the fit."
        )


def _place(X: Any) -> str:
    backend = backend_of(X) if is_array(X) else NUMPY
    return backend.name if backend.device is None else f"{backend.name} on {backend.device}"


def following(X: Any, values: Any) -> Any:
    """With `array_api_dispatch`, targets and weights go to the library and device of `X`."""
    if get_config()["array_api_dispatch"] and is_array(values) and _place(values) != _place(X):
        return (backend_of(X) if is_array(X) else NUMPY).asarray(on_host(values))
    return values


def sample_weights(sample_weight: Any, X: Any) -> Array:
    backend = backend_of(X)
    n = X.shape[0]
    xp = backend.xp
    given = to_backend(1.0 if sample_weight is None else sample_weight, backend, "sample_weight")
    if tuple(given.shape) not in ((), (n,)):
        raise ValueError(f"sample_weight has shape {tuple(given.shape)}. Pass {n} weights.")
    weights = backend.zeros((n,), X.dtype) + backend.cast(given, X.dtype)
    if not (xp.all(xp.isfinite(weights) & (weights >= 0)) and xp.any(weights > 0)):
        raise ValueError(
            "sample_weight must be finite and not negative, and not all weights may be zero."
        )
    return weights


def uniform_indices(X: Any, count: int, rng: Any) -> Any:
    backend = backend_of(X)
    indices = host_generator(rng).permutation(X.shape[0])[:count]
    return backend.asarray(indices, backend.default_dtype("indexing"))


def with_tags(tags: Any, kernel: Any = None) -> Any:
    tags.input_tags.sparse = tags.array_api_support = True
    tags.input_tags.pairwise = kernel == "precomputed"
    if tags.transformer_tags:
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
    return tags

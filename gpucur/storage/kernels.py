"""The kernel of a result and its points, as JSON and plain arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpucur.backends import NUMPY, Array, Backend, backend_of, is_array, static
from gpucur.inputs import as_parameter
from gpucur.kernels.base import Kernel, real_points
from gpucur.kernels.composite import COMPOSITES, Composite, Masked
from gpucur.kernels.matrix import KernelMatrix
from gpucur.kernels.named import Stationary, named_kernel
from gpucur.kernels.user import UserKernel
from gpucur.matrices.frame import Axis
from gpucur.storage import labels
from gpucur.storage.frames import encode_labels

_CSR = ("data", "indices", "indptr")


def encode(
    landmarks: KernelMatrix, arrays: dict[str, Any], to_host: Callable[[Array], Any]
) -> dict[str, Any]:
    def tree(kernel: Kernel, path: str) -> dict[str, Any]:
        if isinstance(kernel, UserKernel | Unsaved):
            return {"name": None}
        arrays.update({f"{path}.{name}": to_host(value) for name, value in kernel.values.items()})
        described: dict[str, Any] = {
            "name": kernel.name,
            "values": list(kernel.values),
            "options": dict(kernel.options),
        }
        if isinstance(kernel, Composite):
            described["terms"] = [tree(term, f"{path}.{i}") for i, term in enumerate(kernel.terms)]
        return described

    sparse = encode_points(landmarks, "kernel.points", arrays, to_host)
    names = encode_labels(landmarks.names, "kernel", arrays, needed=False)
    return tree(landmarks.kernel, "kernel") | names | {"flags": landmarks.flags} | sparse


def encode_points(
    K: KernelMatrix, name: str, arrays: dict[str, Any], to_host: Any
) -> dict[str, Any]:
    if is_array(K.X):
        arrays[name] = to_host(real_points(K.kernel, K.X))
        return {}
    arrays.update({f"{name}.{part}": getattr(K.X, part) for part in _CSR})
    return {"features": K.X.shape[1]}


def decode_points(
    described: dict[str, Any], name: str, arrays: dict[str, Any], count: int, backend: Backend
) -> Array:
    if "features" in described:
        from scipy.sparse import csr_array

        points = csr_array(
            tuple(arrays[f"{name}.{part}"] for part in _CSR), (count, described["features"])
        )
        points.check_format()
        return points if backend is NUMPY else backend.asarray(points.toarray())
    points, batch = arrays[name], arrays["mixer"].shape[:-2]
    if points.shape[:-1] != (*batch, count) or points.dtype.char not in "fdFD":
        raise ValueError(f"{name} has shape {points.shape} and dtype {points.dtype}")
    return backend.asarray(points)


def decode(
    described: dict[str, Any], arrays: dict[str, Any], backend: Backend, dtype: Any
) -> KernelMatrix:
    def tree(described: dict[str, Any], path: str, X: Array) -> Kernel:
        if described["name"] is None:
            return Unsaved({}, result_dtype=dtype)
        values = {name: arrays[f"{path}.{name}"] for name in described["values"]}
        if "terms" not in described:
            return _named(described["name"], X, values, described["options"])
        options = tuple((name, tuple(value)) for name, value in described["options"].items())
        if any(not 0 <= column < X.shape[-1] for _, columns in options for column in columns):
            raise ValueError("its kernel reads a column that its points lack")
        kind = COMPOSITES[described["name"]]
        values = {name: as_parameter(value, X, name, False) for name, value in values.items()}
        bare = (
            Masked.around(Unsaved({}, result_dtype=dtype), X)
            if kind is Masked
            else kind(values, options, terms=())
        )
        terms = (
            tree(term, f"{path}.{i}", bare.seen(X)) for i, term in enumerate(described["terms"])
        )
        return replace(bare, terms=tuple(terms))

    points = decode_points(described, "kernel.points", arrays, arrays["mixer"].shape[-1], backend)
    flags = described.get("flags", 0)
    if type(flags) is not int or not 0 <= flags < points.shape[-1]:
        raise ValueError("its kernel's masks do not fit its points")
    names = Axis(
        labels=labels.decode(described["labels"], arrays) if "labels" in described else None
    )
    K = KernelMatrix(abs(points), kernel="linear").on(points, None)
    return K.changed(kernel=tree(described, "kernel", points), flags=flags, names=names)


def _named(name: str, X: Array, values: dict[str, Any], options: dict[str, Any]) -> Kernel:
    # A default bandwidth has one value for each batch item, which is no public argument.
    batched = {key: values.pop(key) for key in list(values) if np.ndim(values[key]) > 1}
    if not is_array(X):
        from gpucur.kernels.sparse import sparse_kernel

        return sparse_kernel(name, X, values | options)
    kernel = named_kernel(name, X, values | options)
    for key, value in batched.items():
        if not isinstance(kernel, Stationary) or value.shape != kernel.values[key].shape:
            raise ValueError(f"its kernel's {key} does not fit its points")
        kernel.values[key] = backend_of(X).asarray(value)
    return kernel


@dataclass(frozen=True, eq=False, kw_only=True)
class Unsaved(Kernel):
    """What stands for a user's function in a result that was loaded."""

    result_dtype: Any = static()

    name = "unsaved"

    def __call__(self, X: Array, Y: Array) -> Array:
        raise ValueError(
            "This result's kernel was a Python function, which a file cannot hold, so it cannot "
            "evaluate it at new points. Use a named kernel, or pickle the result."
        )

    def diagonal(self, X: Array) -> Array:
        return self(X, X)

    def dtype(self, X: Array) -> Any:
        return self.result_dtype

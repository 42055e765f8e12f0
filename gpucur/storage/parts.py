"""The frame and the kernel of a result, as JSON and plain arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucur.backends import NUMPY, Array, Backend, static
from gpucur.kernels.base import Kernel
from gpucur.kernels.matrix import KernelMatrix
from gpucur.kernels.named import Stationary
from gpucur.kernels.user import UserKernel
from gpucur.matrices.frame import Axis, Frame
from gpucur.storage import labels


def encode_frame(frame: Frame, arrays: dict[str, Any]) -> dict[str, Any]:
    described: dict[str, Any] = {"sparse": frame.sparse and frame.sparse.__name__}
    for name, axis in (("rows", frame.rows), ("columns", frame.columns)):
        described[name] = {"size": axis.size}
        if axis.places is not None:
            arrays[f"{name}.places"] = axis.places.astype(np.int64)
        described[name] |= _labels(axis, name, arrays, needed=not frame.plain)
    return described | {"plain": frame.plain}


def _labels(axis: Axis, name: str, arrays: dict[str, Any], needed: bool) -> dict[str, Any]:
    """Labels that no file can hold are left out, unless `needed` to present the factors."""
    try:
        if axis.labels is not None:
            return {"labels": labels.encode_faithfully(axis.labels, f"{name}.labels", arrays)}
    except TypeError:
        if needed:
            raise
    return {}


def decode_frame(
    described: dict[str, Any], arrays: dict[str, Any], inner: tuple[int, int], backend: Backend
) -> Frame:
    """For factors whose product has the shape `inner`."""
    axes = []
    for name, count in zip(("rows", "columns"), inner, strict=True):
        size, places, names = described[name]["size"], None, None
        if size is not None:
            places = arrays[f"{name}.places"]
            if type(size) is not int or 8 * size > (NUMPY.memory() or 2**62):
                raise ValueError(f"it declares {size} {name}, more than the memory could index")
            ascending = (np.diff(places, prepend=-1, append=size) > 0).all()
            if places.dtype != np.int64 or places.shape != (count,) or not ascending:
                raise ValueError(f"the places of its {name} do not fit its factors")
        if "labels" in described[name]:
            names = labels.decode(described[name]["labels"], arrays)
            if len(names) != (size or count):
                raise ValueError(f"the labels of its {name} do not fit its factors")
        axes.append(Axis(places, size, names))
    import scipy.sparse

    kinds = {None: None, "csr_array": scipy.sparse.csr_array, "csr_matrix": scipy.sparse.csr_matrix}
    sparse = kinds[described["sparse"]] if backend is NUMPY else None
    return Frame(axes[0], axes[1], sparse, bool(described.get("plain")))


def encode_kernel(
    landmarks: KernelMatrix, arrays: dict[str, Any], to_host: Callable[[Array], Any]
) -> dict[str, Any]:
    kernel, arrays["kernel.points"] = landmarks.kernel, to_host(landmarks.X)
    if isinstance(kernel, UserKernel | Unsaved):
        return {"name": None}
    arrays.update({f"kernel.{name}": to_host(value) for name, value in kernel.values.items()})
    described = {
        "name": kernel.name,
        "values": list(kernel.values),
        "options": dict(kernel.options),
    }
    return described | _labels(landmarks.names, "kernel", arrays, needed=False)


def decode_kernel(
    described: dict[str, Any], arrays: dict[str, Any], backend: Backend, dtype: Any
) -> KernelMatrix:
    points = backend.asarray(arrays["kernel.points"])
    if described["name"] is None:
        unsaved = Unsaved({}, result_dtype=dtype)
        return KernelMatrix(backend.xp.abs(points), kernel="linear").changed(
            X=points, kernel=unsaved
        )
    values = {name: arrays[f"kernel.{name}"] for name in described["values"]}
    # A default bandwidth has one value for each batch item, which is no public argument.
    batched = {name: values.pop(name) for name in list(values) if values[name].ndim > 1}
    K = KernelMatrix(points, kernel=described["name"], **values, **described["options"])
    for name, value in batched.items():
        if not isinstance(K.kernel, Stationary) or value.shape != K.kernel.values[name].shape:
            raise ValueError(f"its kernel's {name} does not fit its points")
        K.kernel.values[name] = backend.asarray(value)
    if "labels" not in described:
        return K
    return K.changed(names=Axis(labels=labels.decode(described["labels"], arrays)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Unsaved(Kernel):
    """What stands for a user's function in a result that was loaded."""

    result_dtype: Any = static()

    name = "unsaved"

    def __call__(self, X: Array, Y: Array) -> Array:
        raise ValueError(
            "This result's kernel was a Python function, which a file cannot hold, so it cannot "
            "transform. Use a named kernel, or pickle the result."
        )

    def diagonal(self, X: Array) -> Array:
        return self(X, X)

    def dtype(self, X: Array) -> Any:
        return self.result_dtype

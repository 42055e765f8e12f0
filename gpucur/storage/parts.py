"""The frame and the kernel of a result, as JSON and plain arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpucur.backends import NUMPY, Array, Backend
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
        if axis.labels is not None:
            described[name]["labels"] = labels.encode(axis.labels, f"{name}.labels", arrays)
    return described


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
    return Frame(axes[0], axes[1], kinds[described["sparse"]] if backend is NUMPY else None)


def encode_kernel(
    landmarks: KernelMatrix, arrays: dict[str, Any], to_host: Callable[[Array], Any]
) -> dict[str, Any]:
    kernel, arrays["kernel.points"] = landmarks.kernel, to_host(landmarks.X)
    if isinstance(kernel, UserKernel):
        return {"name": None}
    arrays.update({f"kernel.{name}": to_host(value) for name, value in kernel.values.items()})
    return {"name": kernel.name, "values": list(kernel.values), "options": dict(kernel.options)}


def decode_kernel(
    described: dict[str, Any], arrays: dict[str, Any], backend: Backend, dtype: Any
) -> KernelMatrix:
    points = backend.asarray(arrays["kernel.points"])
    if described["name"] is None:
        unsaved = UserKernel({}, function=_unsaved, result_dtype=dtype)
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
    return K


def _unsaved(P: Array, Q: Array) -> Array:
    raise ValueError(
        "This result's kernel was a Python function, which a file cannot hold, so it cannot "
        "transform. Use a named kernel, or pickle the result."
    )

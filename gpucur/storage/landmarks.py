"""Landmarks with their kernel and points, as JSON and plain arrays."""

from typing import Any

import numpy as np

from gpucur.backends import NUMPY, Array, Backend, backend_of, is_sparse, on_host
from gpucur.fused.inner import mean_point
from gpucur.inputs.operands import from_host
from gpucur.kernel_matrices.algebra import Parts
from gpucur.kernel_matrices.landmarks import ColumnLandmarks, Landmarks, PointLandmarks
from gpucur.kernel_matrices.layout import Layout
from gpucur.kernel_matrices.matrix import assemble
from gpucur.kernel_matrices.points import point_set
from gpucur.matrices.frame import WHOLE, Axis, Frame
from gpucur.storage import kernels, labels
from gpucur.storage.frames import encode_labels

_CSR = ("data", "indices", "indptr")


def encode(landmarks: Landmarks, arrays: dict[str, Any]) -> dict[str, Any]:
    """Their entries in the header."""
    if landmarks.indices is not None:
        arrays["indices"] = np.asarray(on_host(landmarks.indices))
    if not isinstance(landmarks, PointLandmarks):
        return {}
    own, layout = landmarks.own, landmarks.own.layout
    kernels.warn_of_functions(own.bound)
    described = kernels.encode(own.bound, "kernel", arrays) | {"flags": layout.masks}
    described |= encode_points(own.down.array, "kernel.points", arrays)
    described |= encode_labels(layout.names, "kernel", arrays, needed=False)
    described |= {"sources": layout.sources} if layout.sources else {}
    arrays["centre"] = np.asarray(on_host(own.centre))
    return {"kernel": described, "points": landmarks.indices is None}


def decode(
    header: dict[str, Any],
    arrays: dict[str, Any],
    indices: Array,
    size: int,
    frame: Frame,
    mixer: Array,
) -> Landmarks:
    """Of a matrix of this size."""
    if (described := header.get("kernel")) is None:
        return ColumnLandmarks(indices, (*mixer.shape[:-2], size), frame.columns)
    backend = backend_of(mixer)
    X = decode_points(described, "kernel.points", arrays, mixer.shape[-1], backend)
    masks, sources = described.get("flags", 0), described.get("sources")
    if type(masks) is not int or not 0 <= masks < X.shape[-1]:
        raise ValueError("its kernel's masks do not fit its points")
    count = X.shape[-1] - masks
    names = Axis(
        labels=labels.decode(described["labels"], arrays) if "labels" in described else None
    )
    if sources and (len(sources) != count or set(sources) != set(range(len(set(sources))))):
        raise ValueError("its kernel's repeated features do not fit its points")
    centre = from_host(arrays["centre"], backend) if "centre" in arrays else mean_point(X)
    if centre.shape != (*X.shape[:-2], 1, X.shape[-1]) or centre.dtype != X.dtype:
        raise ValueError("its centre does not fit its points")
    kernel = kernels.decode(described, "kernel", arrays, X, names.labels, mixer.dtype)
    layout = Layout(count, names, masks, sources and tuple(sources))
    return PointLandmarks(indices, assemble(Parts((point_set(X),), kernel, layout), centre, WHOLE))


def encode_points(X: Array, name: str, arrays: dict[str, Any]) -> dict[str, Any]:
    if not is_sparse(X):
        arrays[name] = np.asarray(on_host(X))
        return {}
    arrays.update({f"{name}.{part}": getattr(X, part) for part in _CSR})
    return {"features": X.shape[1]}


def decode_points(
    described: dict[str, Any], name: str, arrays: dict[str, Any], count: int, backend: Backend
) -> Array:
    if "features" in described:
        from scipy.sparse import csr_array

        parts = tuple(arrays[f"{name}.{part}"] for part in _CSR)
        points = csr_array(parts, (count, described["features"]))
        points.check_format()
        return points if backend is NUMPY else from_host(points.toarray(), backend)
    points, batch = arrays[name], arrays["mixer"].shape[:-2]
    if points.shape[:-1] != (*batch, count) or points.dtype.char not in "fdFD":
        raise ValueError(f"{name} has shape {points.shape} and dtype {points.dtype}")
    # In format 2, a point that only one term masks kept whatever it held.
    return from_host(
        np.where(np.isfinite(points), points, 0) if described.get("flags") else points, backend
    )

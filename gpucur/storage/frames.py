"""The frame of a result, as JSON and plain arrays."""

from typing import Any

import numpy as np

from gpucur.backends import NUMPY, Backend
from gpucur.matrices.frame import Axis, Frame
from gpucur.storage import labels


def encode_frame(frame: Frame, arrays: dict[str, Any]) -> dict[str, Any]:
    described: dict[str, Any] = {"sparse": frame.sparse and frame.sparse.__name__}
    for name, axis in (("rows", frame.rows), ("columns", frame.columns)):
        described[name] = {"size": axis.size}
        if axis.places is not None:
            arrays[f"{name}.places"] = axis.places.astype(np.int64)
        described[name] |= encode_labels(axis, name, arrays, needed=not frame.plain)
    return described | {"plain": frame.plain}


def encode_labels(axis: Axis, name: str, arrays: dict[str, Any], needed: bool) -> dict[str, Any]:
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

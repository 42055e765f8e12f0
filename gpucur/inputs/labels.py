"""The labels of pandas, Polars and xarray objects, and matching by them."""

import sys
import warnings
from typing import Any

import numpy as np

from gpucur.matrices.frame import WHOLE, Axis, Frame, same_order


def is_instance(x: Any, module: str, *classes: str) -> bool:
    """`isinstance`, without importing the module."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(x, tuple(getattr(loaded, name) for name in classes))


def labels_of(x: Any) -> list[Any]:
    """The labels along each axis, or None for an axis without. It is empty for a plain array."""
    if is_instance(x, "pandas", "DataFrame", "Series"):
        return list(x.axes)
    if is_instance(x, "polars", "DataFrame"):
        return [None, np.array(x.columns, object)]
    if is_instance(x, "xarray", "DataArray"):
        return [x.indexes.get(dimension) for dimension in x.dims]
    return []


def unwrap(x: Any) -> Any:
    """The array inside an xarray object, which may be lazy; or `x`."""
    return x.data if is_instance(x, "xarray", "DataArray") else x


def frame_of(x: Any) -> Frame:
    if len(labels := labels_of(x)) < 2:
        return WHOLE
    rows, columns = (Axis(labels=side) for side in labels[-2:])
    return Frame(rows, columns, plain=not is_instance(x, "pandas", "DataFrame"))


def match_labels(x: Any, axis: int, wanted: Any, name: str | None) -> Any:
    """`x` in the order of the labels `wanted`, if it has the same ones along `axis`.

    If it has other ones, a warning calls it by its `name`.
    """
    labels = labels_of(x)
    if wanted is None or not -len(labels) <= axis < len(labels) or labels[axis] is None:
        return x
    order = label_order(labels[axis], wanted, name)
    if order is None:
        return x
    if is_instance(x, "polars", "DataFrame"):
        return x.select(x.to_series(int(place)) for place in order)
    if is_instance(x, "xarray", "DataArray"):
        return x.isel({x.dims[axis]: order})
    return x.take(order, axis=axis % len(labels))


def matched_to(x: Any, frame: Frame, name: str) -> Any:
    """`matched`, along both axes of a matrix."""
    wanted = [axis.labels for axis in (frame.rows, frame.columns)]
    if is_instance(x, "xarray", "DataArray") and x.ndim > 1:
        names = [getattr(labels, "name", None) for labels in wanted]
        x = x.transpose(..., *names) if names[::-1] == list(x.dims[-2:]) else x
    return match_labels(match_labels(x, -2, wanted[0], name), -1, wanted[1], name)


def features_last(x: Any, names: Any) -> Any:
    """Points from xarray, with the dimension that has the name of the features' labels last."""
    name = getattr(names, "name", None)
    return x.transpose(..., name) if is_instance(x, "xarray", "DataArray") and name in x.dims else x


def join_labels(first: Axis, second: Axis) -> Axis:
    """The labels of two sets of features side by side, if both have names."""
    P = first.labels
    Q = second.labels
    if P is None or Q is None or not (are_names(P) and are_names(Q)):
        return Axis()
    indexes = hasattr(P, "append") and hasattr(Q, "append")
    return Axis(labels=P.append(Q) if indexes else np.concatenate([P, Q], dtype=object))


def label_order(labels: Any, wanted: Any, name: str | None) -> Any:
    """Where each of `wanted` is among `labels`; None if position is to rule."""
    if len(labels) != len(wanted) or same_order(labels, wanted):
        return None
    places = {_key(label): place for place, label in enumerate(labels.tolist())}
    order = np.array([places.get(_key(label), -1) for label in wanted.tolist()])
    if order.min() >= 0 and len(np.unique(order)) == len(order):
        if not (are_names(labels) and are_names(wanted)):
            warnings.warn(
                f"{name or 'K'} is reordered to match the labels that it meets, but one side is "
                "merely numbered from 0, as after a step that dropped its labels. To pair them by "
                "position, pass a plain array; to pair them by label, reindex one side first.",
                stacklevel=2,
            )
        return order
    if name and are_names(labels) and are_names(wanted):
        warnings.warn(
            f"The labels of {name} ({_first_few(labels)}) cannot be matched one to one with those "
            f"that it meets ({_first_few(wanted)}), so it is taken by position. Give both the same "
            "distinct labels, or pass a plain array.",
            stacklevel=2,
        )
    return None


def places_of(wanted: Any, labels: Any, name: str) -> Any:
    """Where each of `wanted` is among `labels`. Each must be there once."""
    if hasattr(labels, "get_indexer") and labels.is_unique:
        places = labels.get_indexer(wanted)
    else:
        found: dict[Any, int] = {}
        for place, label in enumerate(labels.tolist()):
            found[_key(label)] = -2 if _key(label) in found else place
        places = np.array([found.get(_key(label), -1) for label in wanted.tolist()], int)
    if (places == -1).any():
        raise ValueError(
            f"{name} holds {_first_few(wanted[places == -1])}, which the matrix's labels "
            f"({_first_few(labels)}) do not. Pass some of those, or positions as a list of ints."
        )
    if (places == -2).any():
        raise ValueError(
            f"{name} holds {_first_few(wanted[places == -2])}, which the matrix has several "
            "times. Pass positions as a list of ints."
        )
    return places


def _key(label: Any) -> Any:
    return None if isinstance(label, float) and np.isnan(label) else label


def are_names(labels: Any) -> bool:
    """False for the numbering that a table gets by default."""
    numbers = range(len(labels))
    return labels.tolist() not in (list(numbers), [f"column_{i}" for i in numbers])


def _first_few(labels: Any) -> str:
    return ", ".join(map(repr, labels[:3].tolist())) + (", ..." if len(labels) > 3 else "")

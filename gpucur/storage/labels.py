"""A pandas index as JSON and plain arrays."""

import datetime
import json
from typing import Any

import numpy as np

from gpucur import extras
from gpucur.matrices.frame import same_order
from gpucur.storage import zones


def encode(index: Any, name: str, arrays: dict[str, Any]) -> dict[str, Any]:
    """The JSON part. The arrays are added to `arrays`, under keys that begin with `name`."""
    if isinstance(index, np.ndarray):
        return {"kind": "names", "values": index.tolist()}
    import pandas as pd

    def parts(*indexes: Any) -> list[dict[str, Any]]:
        return [encode(pd.Index(x), f"{name}.{i}", arrays) for i, x in enumerate(indexes)]

    described: dict[str, Any]
    if isinstance(index, pd.MultiIndex):
        described = {
            "kind": "multi",
            "parts": parts(*map(index.get_level_values, range(index.nlevels))),
        }
    elif isinstance(index, pd.CategoricalIndex):
        described = {"kind": "categorical", "parts": parts(index.codes, index.categories)}
        described["ordered"] = bool(index.ordered)
    elif isinstance(index, pd.IntervalIndex):
        described = {
            "kind": "interval",
            "parts": parts(index.left, index.right),
            "closed": index.closed,
        }
    elif isinstance(index, pd.PeriodIndex):
        described = {"kind": "period", "parts": parts(index.array.asi8), "dtype": str(index.dtype)}
    elif isinstance(index.dtype, pd.DatetimeTZDtype) and (zone := zones.encode(index)):
        described = {"kind": "zoned", "parts": parts(index.tz_convert(None)), "zone": zone}
    elif isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufcmM":
        described, arrays[name] = {"kind": "array", "key": name}, index.to_numpy()
    else:
        described = {
            "kind": "list",
            "values": [_plain(x) for x in index],
            "dtype": "object" if isinstance(index.dtype, pd.DatetimeTZDtype) else str(index.dtype),
        }
    return described | {"names": [_plain(x) for x in index.names]}


def encode_faithfully(index: Any, name: str, arrays: dict[str, Any]) -> dict[str, Any]:
    """`encode`, or a `TypeError` if the labels would not come back the same."""
    added: dict[str, Any] = {}
    described = encode(index, name, added)
    try:
        loaded = decode(json.loads(json.dumps(described)), added)
        same = same_order(loaded, index) or same_order(loaded.astype(object), index.astype(object))
    except (ValueError, TypeError, LookupError):
        same = False
    if not same:
        raise TypeError(
            f"Labels of dtype {index.dtype} cannot be saved so that they load the same. "
            "Use strings, numbers, dates or tuples of them."
        )
    arrays.update(added)
    return described


def decode(described: dict[str, Any], arrays: dict[str, Any]) -> Any:
    if described["kind"] == "names":
        return np.array([str(name) for name in described["values"]], object)
    pd = extras.require("pandas", "pandas", "Loading a result with labels")
    parts = [decode(part, arrays) for part in described.get("parts", ())]
    match described["kind"]:
        case "multi":
            index = pd.MultiIndex.from_arrays(parts)
        case "categorical":
            index = pd.Index(pd.Categorical.from_codes(*parts, ordered=described["ordered"]))
        case "interval":
            index = pd.IntervalIndex.from_arrays(*parts, closed=described["closed"])
        case "period":
            index = pd.Index(pd.arrays.PeriodArray(parts[0].to_numpy(), dtype=described["dtype"]))
        case "zoned":
            index = parts[0].tz_localize("UTC").tz_convert(zones.decode(described["zone"], pd))
        case "array":
            index = pd.Index(arrays[described["key"]])
        case _:
            values = [_label(x, pd) for x in described["values"]]
            # Before pandas 3, "str" is not a dtype that can hold a missing value.
            dtype = None if described["dtype"] == "str" else described["dtype"]
            index = pd.Index(values, dtype=dtype, tupleize_cols=False)
    return index.set_names([_label(x, pd) for x in described["names"]])


def _plain(label: Any) -> Any:
    import pandas as pd

    if isinstance(label, np.number | np.bool_) and not isinstance(label, np.timedelta64):
        label = label.item()
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return [_plain(part) for part in label]
    if label is pd.NA:
        return {"missing": ""}
    if isinstance(label, bytes):
        return {"bytes": label.hex()}
    for kind in (datetime.datetime, datetime.date, datetime.time):
        if isinstance(label, kind):
            return {kind.__name__: label.isoformat()}
    raise TypeError(
        f"A label of type {type(label).__name__} cannot be saved: {label!r}. "
        "Use strings, numbers, dates or tuples of them."
    )


def _label(plain: Any, pd: Any) -> Any:
    if isinstance(plain, list):
        return tuple(_label(part, pd) for part in plain)
    if not isinstance(plain, dict):
        return plain
    ((kind, text),) = plain.items()
    readers = {
        "missing": lambda _: pd.NA,
        "bytes": bytes.fromhex,
        "datetime": pd.Timestamp,
        "date": datetime.date.fromisoformat,
        "time": datetime.time.fromisoformat,
    }
    return readers[kind](text)

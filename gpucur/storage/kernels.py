"""A kernel, as JSON and plain arrays."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucur.backends import Array, PyTree, on_host
from gpucur.inputs import as_parameter
from gpucur.kernels import Constant, Kernel, Periodic, RationalQuadratic
from gpucur.kernels.base import Combination, Product, Sum
from gpucur.kernels.columns import gated, gates_of, move_columns, placed, places_of
from gpucur.kernels.function import Function, Source
from gpucur.kernels.named import KERNELS

_KINDS = KERNELS | {kind.name: kind for kind in (RationalQuadratic, Periodic, Constant)}


def encode(kernel: Kernel, path: str, arrays: dict[str, Any]) -> dict[str, Any]:
    """The JSON part. The arrays are added to `arrays`, under keys that begin with `path`."""
    values = {name: own.value for name, own in kernel.declared().items() if not own.term}
    described: dict[str, Any] = {"name": kernel.name, "options": {}}
    if not _can_hold(kernel):
        values = {name: value for name, value in values.items() if name == "amplitude"}
        described = {"name": None}
    elif isinstance(kernel, Combination):
        described["terms"] = [encode(k, f"{path}.{i}", arrays) for i, k in enumerate(kernel.terms)]
    else:
        described["options"] = {key: x for key, x in kernel.parameters.items() if key not in values}
    arrays.update({f"{path}.{name}": np.asarray(on_host(value)) for name, value in values.items()})
    columns = {"places": places_of(kernel), "gates": gates_of(kernel)}
    return described | {"values": list(values)} | {key: x for key, x in columns.items() if x}


def _can_hold(node: Kernel) -> bool:
    """A subclass may compute anything, so only the exact type counts."""
    return type(node) in (Sum, Product, *_KINDS.values())


def warn_of_functions(kernel: Kernel) -> None:
    if not all(map(_can_hold, kernel.nodes())):
        warnings.warn(
            "The kernel is a Python function or a class of your own, which a file cannot hold, so "
            "the loaded result cannot predict or transform. Use a kernel from gpucur.kernels, or "
            "pickle the result.",
            stacklevel=6,
        )


def decode(
    described: dict[str, Any], path: str, arrays: dict[str, Any], X: Array, labels: Any, dtype: Any
) -> Kernel:
    """Bound to the points `X`, whose features have these labels. A function had this `dtype`."""
    width = X.shape[-1]

    def build(described: dict[str, Any], path: str, seen: list[int]) -> Kernel:
        """It sees these columns of X: in format 2, a term could be given only some."""
        name = described["name"]
        gates = tuple(described.get("gates", ()))
        values = {key: arrays[f"{path}.{key}"] for key in described.get("values", ())}
        amplitude = values.pop("weight" if name == "scaled" else "amplitude", None)
        if name == "on_columns":
            seen = [seen[_place(i, 0, len(seen))] for i in described["options"]["columns"]]
        if name == "masked":
            *seen, last = seen
            gates = (last - width,)
        terms = [
            build(term, f"{path}.{i}", seen) for i, term in enumerate(described.get("terms", ()))
        ]
        if name in ("sum", "product"):
            kernel: Kernel = (Sum if name == "sum" else Product)(tuple(terms))
        elif terms:
            (kernel,) = terms
        else:
            places = [_place(i, 0, width) for i in described.get("places", seen)]
            kernel = _single(name, values, described.get("options", {}), places, X, labels, dtype)
        if amplitude is not None:
            kernel = kernel.scaled(as_parameter(amplitude, X, "amplitude", False, 0, X.shape[:-2]))
        return gated(kernel, *(_place(i, -width, 0) for i in gates))

    return build(described, path, list(range(width)))


def _single(
    name: Any, values: Any, options: Any, places: list[int], X: Array, labels: Any, dtype: Any
) -> Kernel:
    whole = places == list(range(X.shape[-1]))
    if name is None:
        source = Source(_refuse, {}, "unsaved")
        kernel: Kernel = Function(source=source, arrays={}, captured=Unsaved(), dtype=dtype)
        return kernel if whole else move_columns(kernel, places)
    return placed(_KINDS[name](**values, **options), None if whole else places, X, labels)


def _place(place: Any, start: int, stop: int) -> int:
    if type(place) is not int or not start <= place < stop:
        raise ValueError("its kernel reads a column that its points lack")
    return place


def _refuse(*_: Any) -> Array:
    raise ValueError(
        "This result's kernel was a Python function or class, which a file cannot hold, so it "
        "cannot evaluate it at new points. Use a named kernel, or pickle the result."
    )


@dataclass(frozen=True)
class Unsaved(PyTree):
    """What stands for a user's function in a result that was loaded."""

    __call__ = _refuse

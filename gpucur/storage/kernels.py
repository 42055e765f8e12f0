"""A kernel, as JSON and plain arrays."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucur.backends import Array, PyTree, on_host
from gpucur.inputs import as_parameter
from gpucur.kernels import Constant, Kernel, Periodic, RationalQuadratic
from gpucur.kernels.base import Combination, Product, Sum
from gpucur.kernels.function import Function, Source, functions_in
from gpucur.kernels.named import KERNELS
from gpucur.kernels.single import Single

_KINDS = KERNELS | {kind.name: kind for kind in (RationalQuadratic, Periodic, Constant)}


def encode(kernel: Kernel, path: str, arrays: dict[str, Any]) -> dict[str, Any]:
    """The JSON part. The arrays are added to `arrays`, under keys that begin with `path`."""
    values, described = dict(kernel._amplitude_entry), dict[str, Any](name=None)
    if isinstance(kernel, Combination):
        terms = [encode(term, f"{path}.{i}", arrays) for i, term in enumerate(kernel.terms)]
        described = {"name": kernel.name, "options": {}, "terms": terms}
    elif isinstance(kernel, Single) and not isinstance(kernel, Function):
        values, described = (
            values | kernel._values,
            {"name": kernel.name, "options": kernel._options},
        )
    if isinstance(kernel, Single) and kernel._places:
        described["places"] = kernel._places
    arrays.update({f"{path}.{name}": np.asarray(on_host(value)) for name, value in values.items()})
    return (
        described | {"values": list(values)} | ({"gates": kernel._gates} if kernel._gates else {})
    )


def warn_of_functions(kernel: Kernel) -> None:
    if functions_in(kernel):
        warnings.warn(
            "The kernel is a Python function, which a file cannot hold, so the loaded result "
            "cannot "
            "predict or transform. Use a kernel from gpucur.kernels, or pickle the result.",
            stacklevel=6,
        )


def decode(
    described: dict[str, Any], path: str, arrays: dict[str, Any], X: Array, labels: Any, dtype: Any
) -> Kernel:
    """Bound to the points `X`, whose features have these labels. A function had this `dtype`."""
    width = X.shape[-1]

    def build(described: dict[str, Any], path: str, seen: list[int]) -> Any:
        """It sees these columns of X: in format 2, a term could be given only some."""
        name, gates = described["name"], tuple(described.get("gates", ()))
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
            kernel: Any = (Sum if name == "sum" else Product)(tuple(terms))
        elif terms:
            (kernel,) = terms
        else:
            places = [_place(i, 0, width) for i in described.get("places", seen)]
            kernel = _single(name, values, described.get("options", {}), places, X, labels, dtype)
        if amplitude is not None:
            kernel = kernel._times(as_parameter(amplitude, X, "amplitude", False, 0, X.shape[:-2]))
        return kernel._with(_gates=(*kernel._gates, *(_place(i, -width, 0) for i in gates)))

    kernel: Kernel = build(described, path, list(range(width)))
    return kernel


def _single(
    name: Any, values: Any, options: Any, places: list[int], X: Array, labels: Any, dtype: Any
) -> Kernel:
    whole = places == list(range(X.shape[-1]))
    if name is None:
        source = Source(_refuse, {}, "unsaved")
        kernel: Kernel = Function(source=source, arrays={}, captured=Unsaved(), dtype=dtype)
        return kernel._with(_places=None if whole else tuple(places))
    kernel = _KINDS[name](**values, **options, columns=None if whole else places)
    return kernel._bind(X, labels)._with(columns=None)


def _place(place: Any, start: int, stop: int) -> int:
    if type(place) is not int or not start <= place < stop:
        raise ValueError("its kernel reads a column that its points lack")
    return place


def _refuse(*_: Any) -> Array:
    raise ValueError(
        "This result's kernel was a Python function, which a file cannot hold, so it cannot "
        "evaluate it at new points. Use a named kernel, or pickle the result."
    )


@dataclass(frozen=True)
class Unsaved(PyTree):
    """What stands for a user's function in a result that was loaded."""

    __call__ = _refuse

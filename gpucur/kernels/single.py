"""A kernel that is one formula, on some columns of the points."""

import dataclasses
import functools
import numbers
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from gpucur.backends import Array, backend_of, is_array, static
from gpucur.fused.inner import take_features
from gpucur.inputs import as_parameter
from gpucur.inputs.labels import are_names, label_order, labels_of
from gpucur.kernels.base import Kernel
from gpucur.kernels.values import describe, own_value


@dataclass(frozen=True, eq=False, repr=False)
class Single(Kernel):
    """Its parameters are its fields: `static` if they are not continuous.

    A subclass gives `_formula`, `_formula_diagonal` and `_formula_gradient`, which see only the
    chosen columns.
    """

    columns: Any = static(default=None, kw_only=True)
    #: Once bound, where its columns are; None for all.
    _places: tuple[int, ...] | None = static(default=None, init=False)
    #: The names of the features, if some parameter has a value for each.
    _labels: tuple[Any, ...] | None = static(default=None, init=False)

    #: The parameters that may have a value for each feature, and those that may be zero or less.
    _per_feature: ClassVar[tuple[str, ...]] = ()
    _signed: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        own = vars(self)
        own["columns"] = _as_columns(self.columns)
        for name, value in self._values.items():
            if labels := labels_of(value):
                own["_labels"] = tuple(labels[0].tolist())
            own[name] = own_value(value, name, name not in self._signed)

    @abstractmethod
    def _formula(self, P: Array, Q: Array, centre: Array) -> Array: ...

    @abstractmethod
    def _formula_diagonal(self, P: Array) -> Array: ...

    def _formula_product(self, P: Array, Q: Array, centre: Array, rows: Array) -> Array | None:
        return None

    def _formula_gradient(self, G: Array, P: Array, Q: Array, centre: Array) -> dict[str, Array]:
        return {}

    def _formula_coordinates(self, P: Array, centre: Array) -> list[Array]:
        return []

    @property
    def _values(self) -> dict[str, Any]:
        """The continuous parameters that are set."""
        found = ((name, getattr(self, name)) for name in parameter_names(type(self))[0])
        return {name: value for name, value in found if value is not None}

    @property
    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in parameter_names(type(self))[1]}

    @property
    def _own_parameters(self) -> dict[str, Any]:
        return self._values | self._options

    def _replace_own(self, changes: dict[str, Any]) -> Self:
        require_known(type(self), changes)
        other = dataclasses.replace(self, **changes)
        return other._with(_places=self._places, _labels=other._labels or self._labels)

    def _text(self) -> str:
        shown = self._own_parameters | ({"columns": list(self.columns)} if self.columns else {})
        listed = ", ".join(f"{name}={describe(value)}" for name, value in shown.items())
        return f"{type(self).__name__}({listed})"

    def _bind_own(self, X: Array, labels: Any) -> Self:
        backend, places = backend_of(X), self._find_columns(X.shape[-1], labels)
        if backend.is_complex(X.dtype):
            raise TypeError(
                f"The {self.name!r} kernel needs real points, got {X.dtype}. Pass a callable."
            )
        count, batch = X.shape[-1] if places is None else len(places), tuple(X.shape[:-2])
        values = {
            name: as_parameter(
                value, X, name, name not in self._signed, count * (name in self._per_feature), batch
            )
            for name, value in self._values.items()
        }
        vectors = [name for name, value in values.items() if value.shape[-1:] not in ((), (1,))]
        if labels is None or not vectors:
            return self._with(**values, _places=places)
        kernel = self._with(_places=places)
        if self._labels is not None:
            own, met = np.fromiter(self._labels, object), labels[list(places or range(count))]
            if (order := label_order(own, met, vectors[0])) is not None:
                values |= {x: take_features(values[x], tuple(order.tolist())) for x in vectors}
        return kernel._with(**values, _labels=kernel._feature_names(labels))

    def _feature_names(self, labels: Any) -> tuple[Any, ...] | None:
        """Of its own columns, among points whose features have these `labels`."""
        if labels is None or not are_names(labels):
            return None
        return tuple((labels if self._places is None else labels[list(self._places)]).tolist())

    def _find_columns(self, width: int, labels: Any) -> tuple[int, ...] | None:
        if self.columns is None:
            return None
        names, places = [] if labels is None else labels.tolist(), []
        if not (names and are_names(labels)) and self._places and max(self._places) < width:
            return self._places  # Points without names are taken to be like the last that had some.
        for column in self.columns:
            if isinstance(column, int) and -width <= column < width:
                places.append(column % width)
            elif not isinstance(column, int) and names.count(column) == 1:
                places.append(names.index(column))
            else:
                known = f", or one of the names {names}" if names else ", or points with names"
                raise ValueError(
                    f"The kernel reads the column {column!r}, which the points do not have exactly "
                    f"once. Pass a position below {width}{known}."
                )
        return tuple(places)

    def _fill_defaults(self, X: Array, mask: Array | None) -> Self:
        return self

    def _select(self, *arrays: Array) -> list[Array]:
        """The kernel's own columns. An array that is given twice comes back as one."""
        if self._places is None:
            return list(arrays)
        parts = {id(X): X for X in arrays}
        parts = {key: take_features(X, self._places) for key, X in parts.items()}
        return [parts[id(X)] for X in arrays]

    def _own_block(self, P: Array, Q: Array, centre: Array) -> Array:
        return self._formula(*self._select(P, Q, centre))

    def _own_diagonal(self, P: Array) -> Array:
        return self._formula_diagonal(*self._select(P))

    def _own_product(self, P: Array, Q: Array, centre: Array, rows: Array) -> Array | None:
        P, Q, centre = self._select(P, Q, centre)
        return self._formula_product(P, Q, centre, rows)

    def _own_gradient(self, G: Array, P: Array, Q: Array, centre: Array) -> dict[str, Array]:
        return self._formula_gradient(G, *self._select(P, Q, centre))

    def _own_coordinates(self, P: Array, centre: Array) -> list[Array]:
        return self._formula_coordinates(*self._select(P, centre))


@functools.cache
def parameter_names(kind: Any) -> tuple[list[str], list[str]]:
    """The continuous ones, and the others."""
    own = [x for x in dataclasses.fields(kind) if x.init and x.name != "columns"]
    fixed = [x.name for x in own if x.metadata.get("static")]
    return [x.name for x in own if x.name not in fixed], fixed


def require_known(kind: Any, parameters: dict[str, Any]) -> None:
    known = sorted(name for names in parameter_names(kind) for name in names)
    for name in parameters.keys() - set(known):
        advice = " or ".join(known) or "no parameters"
        raise TypeError(f"Unknown parameter {name!r} for the {kind.name!r} kernel. Pass {advice}.")


def map_parameters(kernel: Kernel, function: Callable[[Any], Any]) -> Kernel:
    """A kernel of named parts, with `function` of each continuous parameter in its place."""

    def change(node: Kernel) -> Kernel:
        own = node._amplitude_entry | (node._values if isinstance(node, Single) else {})
        return node._with(**{name: function(value) for name, value in own.items()})

    changed: Kernel = kernel._map(change)
    return changed


def ones_for(P: Array) -> Array:
    """One for each point."""
    return backend_of(P).zeros(tuple(P.shape[:-1]), P.dtype) + 1


def _as_columns(columns: Any) -> tuple[Any, ...] | None:
    if columns is None:
        return None
    columns = backend_of(columns).to_host(columns).tolist() if is_array(columns) else columns
    given = list(columns) if np.iterable(columns) and not isinstance(columns, str) else [columns]
    if not given or not all(
        isinstance(x, numbers.Integral | str | tuple) and not isinstance(x, bool) for x in given
    ):
        raise TypeError(f"columns is {columns!r}. Pass a list of positions or names, not empty.")
    return tuple(int(x) if isinstance(x, numbers.Integral) else x for x in given)

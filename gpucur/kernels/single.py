"""A kernel that is one formula, on some columns of the points."""

import dataclasses
import functools
import numbers
import warnings
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpucur.backends import Array, backend_of, is_array, static
from gpucur.fused.inner import take_features
from gpucur.inputs import as_parameter
from gpucur.inputs.labels import are_names, label_order, labels_of, match_labels
from gpucur.kernels.base import Kernel
from gpucur.kernels.parameters import Parameter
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
    #: Once bound, the parameters that were left out, and so follow the points.
    _defaults: tuple[str, ...] = static(default=(), init=False)

    def __post_init__(self) -> None:
        own = vars(self)
        own["columns"] = _as_columns(self.columns)
        for name, declared in self._own_declared.items():
            value = declared.value
            if labels := labels_of(value):
                own["_labels"] = self._labels or tuple(labels[0].tolist())
                value = match_labels(value, 0, np.fromiter(own["_labels"], object), name)
            own[name] = own_value(value, name, not declared.signed)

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
        return {name: own.value for name, own in self._own_declared.items()}

    @property
    def _own_declared(self) -> dict[str, Parameter]:
        return {
            name: own._replace(value=value, is_default=name in self._defaults, columns=self._places)
            for name, own in parameter_names(type(self))[0].items()
            if (value := getattr(self, name)) is not None
        }

    @property
    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in parameter_names(type(self))[1]}

    @property
    def _own_parameters(self) -> dict[str, Any]:
        return self._values | self._options

    def _replace_own(self, changes: dict[str, Any]) -> Self:
        require_known(type(self), changes)
        others = (value for name, value in self._values.items() if name not in changes)
        if self._labels is not None and any(getattr(value, "ndim", 0) for value in others):
            order = np.fromiter(self._labels, object)
            changes = {name: match_labels(x, 0, order, name) for name, x in changes.items()}
        other = dataclasses.replace(self, **changes)
        return other._with(_places=self._places, _labels=other._labels or self._labels)

    def _text(self) -> str:
        shown = self._own_parameters | ({"columns": list(self.columns)} if self.columns else {})
        listed = ", ".join(f"{name}={describe(value)}" for name, value in shown.items())
        return f"{type(self).__name__}({listed})"

    def _bind_own(self, X: Array, labels: Any) -> Self:
        backend = backend_of(X)
        places = self._find_columns(X.shape[-1], labels)
        if backend.is_complex(X.dtype):
            raise TypeError(
                f"The {self.name!r} kernel needs real points, got {X.dtype}. Pass a callable."
            )
        count = X.shape[-1] if places is None else len(places)
        batch = tuple(X.shape[:-2])
        values = {
            name: as_parameter(own.value, X, name, not own.signed, count * own.per_feature, batch)
            for name, own in self._own_declared.items()
        }
        vectors = [name for name, value in values.items() if value.shape[-1:] not in ((), (1,))]
        if labels is None or not vectors:
            return self._with(**values, _places=places)
        kernel = self._with(_places=places)
        if self._labels is not None:
            own = np.fromiter(self._labels, object)
            met = labels[list(places or range(count))]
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
        names = [] if labels is None else labels.tolist()
        places = []
        if not (names and are_names(labels)) and self._places and max(self._places) < width:
            return self._places  # Points without names are taken to be like the last that had some.
        by_name = bool(names) and are_names(labels) and all(x in names for x in self.columns)
        for column in self.columns:
            if isinstance(column, int) and not by_name and -width <= column < width:
                places.append(column % width)
            elif (by_name or not isinstance(column, int)) and names.count(column) == 1:
                places.append(names.index(column))
            else:
                known = f", or one of the names {names}" if names else ", or points with names"
                raise ValueError(
                    f"The kernel reads the column {column!r}, which the points do not have exactly "
                    f"once. Pass a position below {width}{known}."
                )
        positions = [x % width for x in self.columns if isinstance(x, int) and -width <= x < width]
        if len(positions) == len(places) and tuple(places) not in (tuple(positions), self._places):
            warnings.warn(
                f"columns={list(self.columns)} are read as the table's names, but could be "
                "positions too. Give the columns names that are strings, or pass a plain array.",
                stacklevel=2,
            )
        return tuple(places)

    def with_defaults(self, X: Array, mask: Array | None) -> Self:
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
def parameter_names(kind: Any) -> tuple[dict[str, Parameter], list[str]]:
    """The continuous ones with their declarations, and the others."""
    own = [x for x in dataclasses.fields(kind) if x.init and x.name != "columns"]
    fixed = [x.name for x in own if x.metadata.get("static")]
    free = {x.name: x.metadata.get("parameter", Parameter()) for x in own if x.name not in fixed}
    return free, fixed


def require_known(kind: Any, parameters: dict[str, Any]) -> None:
    known = sorted(name for names in parameter_names(kind) for name in names)
    for name in parameters.keys() - set(known):
        advice = " or ".join(known) or "no parameters"
        raise TypeError(f"Unknown parameter {name!r} for the {kind.name!r} kernel. Pass {advice}.")


def diagonal_by_blocks(formula: Callable[..., Array], P: Array, least: int) -> Array:
    """For a `formula` that gives only whole blocks, of at least so many points."""
    backend = backend_of(P)

    def block(start: Any, length: int) -> Array:
        points = backend.slice(P, start, length, -2)
        return backend.diagonal(formula(points, points, None))

    # Small blocks waste few entries; the cap on their number bounds the calls.
    return backend.serial.map_blocks(block, P.shape[-2], max(least, min(P.shape[-2] // 4096, 64)))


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

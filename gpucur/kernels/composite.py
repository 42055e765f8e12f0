"""Kernels that are made of others."""

import functools
import operator
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, cast

from gpucur.backends import Array, backend_of
from gpucur.fused import promoted
from gpucur.kernels.base import Kernel


@dataclass(frozen=True, eq=False)
class Composite(Kernel):
    """By default, each term sees the same points."""

    terms: tuple[Kernel, ...] = field(kw_only=True)

    def seen(self, X: Array) -> Array:
        """The points as the terms see them."""
        return X

    @property
    def parameters(self) -> dict[str, Any]:
        return self.values | {"terms": [term.parameters for term in self.terms]}

    @property
    def definite(self) -> bool:
        return all(term.definite for term in self.terms)

    @property
    def thread_safe(self) -> bool:
        return all(term.thread_safe for term in self.terms)

    def dtype(self, X: Array) -> Any:
        return backend_of(X).xp.result_type(X.dtype, *(term.dtype(X) for term in self.terms))

    def current(self, X: Array) -> Kernel:
        point = self.seen(X[..., :1, :])
        return replace(self, terms=tuple(term.current(point) for term in self.terms))

    def restricted(self, X: Array, mask: Array) -> Kernel:
        return replace(
            self, terms=tuple(term.restricted(self.seen(X), mask) for term in self.terms)
        )

    def present(self, X: Array) -> Array | None:
        return _both(term.present(self.seen(X)) for term in self.terms)

    def __call__(self, X: Array, Y: Array) -> Array:
        return self.joined([term(self.seen(X), self.seen(Y)) for term in self.terms])

    def diagonal(self, X: Array) -> Array:
        return self.joined([term.diagonal(self.seen(X)) for term in self.terms])

    def joined(self, parts: list[Array]) -> Array:
        return parts[0]

    def product(self, X: Array, Y: Array, rows: Array) -> Array | None:
        P = self.seen(X)
        Q = P if Y is X else self.seen(Y)
        parts = []
        for term in self.terms:
            if (part := term.product(P, Q, rows)) is None:
                return None
            parts.append(part)
        return self.joined(parts)


class Sum(Composite):
    name = "sum"

    @property
    def definite(self) -> bool:
        return False  # A negative weight need not show on the diagonal.

    def joined(self, parts: list[Array]) -> Array:
        return functools.reduce(operator.add, promoted(*parts))

    def present(self, X: Array) -> Array | None:
        masks = [term.present(X) for term in self.terms]
        return (
            None if any(mask is None for mask in masks) else functools.reduce(operator.or_, masks)
        )


class Product(Composite):
    name = "product"

    def joined(self, parts: list[Array]) -> Array:
        return functools.reduce(operator.mul, promoted(*parts))

    def product(self, X: Array, Y: Array, rows: Array) -> None:
        return None


class Scaled(Composite):
    """Its one term times `values["weight"]`."""

    name = "scaled"

    def joined(self, parts: list[Array]) -> Array:
        return parts[0] * self.values["weight"]


class OnColumns(Composite):
    """Its one term on the columns of the points that its option lists."""

    name = "on_columns"

    def seen(self, X: Array) -> Array:
        backend = backend_of(X)
        places = backend.asarray(dict(self.options)["columns"], backend.default_dtype("indexing"))
        return backend.xp.take(X, places, axis=X.ndim - 1)

    @property
    def parameters(self) -> dict[str, Any]:
        return self.terms[0].parameters


@dataclass(frozen=True, eq=False)
class Masked(Composite):
    """Its one term, but zero for a point whose last column is zero. The term sees the others."""

    #: A real point that stands in for padding, which may hold anything.
    filler: Array = field(kw_only=True)

    name = "masked"

    @staticmethod
    def around(term: Kernel, X: Array) -> "Masked":
        backend, mask = backend_of(X), X[..., -1] != 0
        xp = backend.xp
        first = backend.take_rows(
            X[..., :-1], xp.argmax(backend.cast(mask, xp.int8), axis=-1, keepdims=True)
        )
        filler = backend.constant(xp.where(xp.any(mask, axis=-1)[..., None, None], first, 0.0))
        masked = Masked({}, terms=(term,), filler=filler, rounding=term.rounding)
        return cast(Masked, masked.restricted(X, mask))

    def seen(self, X: Array) -> Array:
        return backend_of(X).xp.where(X[..., -1:] != 0, X[..., :-1], self.filler)

    @property
    def parameters(self) -> dict[str, Any]:
        return self.terms[0].parameters

    def restricted(self, X: Array, mask: Array) -> Kernel:
        return super().restricted(X, mask & (X[..., -1] != 0))

    def present(self, X: Array) -> Array | None:
        return _both((X[..., -1] != 0, super().present(X)))

    def __call__(self, X: Array, Y: Array) -> Array:
        return super().__call__(X, Y) * X[..., -1:] * Y[..., -1:].mT

    def diagonal(self, X: Array) -> Array:
        return super().diagonal(X) * X[..., -1]

    def product(self, X: Array, Y: Array, rows: Array) -> Array | None:
        product = super().product(X, Y, rows * Y[..., -1:].mT)
        return None if product is None else product * X[..., -1:].mT


COMPOSITES: dict[str, type[Composite]] = {
    kind.name: kind for kind in (Sum, Product, Scaled, OnColumns, Masked)
}


def _both(masks: Iterable[Array | None]) -> Array | None:
    known = [mask for mask in masks if mask is not None]
    return functools.reduce(operator.and_, known) if known else None

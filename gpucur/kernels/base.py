"""What a kernel is, and the sums and products of kernels."""

import functools
import numbers
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from gpucur.backends import Array, backend_of, entry_point, is_array
from gpucur.fused import promote
from gpucur.fused.inner import mean_point
from gpucur.inputs.labels import frame_of
from gpucur.inputs.operands import to_backend
from gpucur.inputs.points import as_point_pair
from gpucur.kernels.parameters import Parameter
from gpucur.kernels.protocol import KernelProtocol, both
from gpucur.kernels.slopes import require_true_slopes
from gpucur.kernels.values import describe, own_value
from gpucur.typing import ArrayLike, MatrixLike


@dataclass(frozen=True, eq=False, repr=False)
class Kernel(KernelProtocol):
    """A function of two points. It is immutable, and a JAX pytree of its parameters.

    `k1 + k2`, `k1 * k2` and `c * k`, for a positive number c, are kernels too.

    Attributes
    ----------
    amplitude : float or array
        The number that the kernel was multiplied by; None if there was none.

    Examples
    --------
    >>> from gpucur import kernels
    >>> kernel = 2.0 * kernels.RBF(1.0, columns=[0]) + kernels.Linear()
    >>> kernel([[0.0, 1.0]], [[0.0, 3.0]])
    array([[5.]])
    >>> kernel.replace({"0.length_scale": 4.0}).parameters
    {'0.amplitude': 2.0, '0.length_scale': 4.0}
    """

    # Makes NumPy and CuPy leave `c * kernel` to __rmul__.
    __array_ufunc__ = None

    @entry_point
    def __call__(self, P: MatrixLike, Q: MatrixLike | None = None) -> Array:
        """The kernel between each row of `P` and each row of `Q`, which is `P` by default."""
        kernel, P, Q = self._on_users_points(P, Q)
        return kernel.block(P, Q, backend_of(P).constant(mean_point(P)))

    @entry_point
    def diagonal(self, P: MatrixLike) -> Array:
        """The kernel between each row of `P` and itself."""
        kernel, P, _ = self._on_users_points(P, None)
        return kernel.block_diagonal(P)

    @entry_point
    def gradient(
        self, G: ArrayLike, P: MatrixLike, Q: MatrixLike | None = None
    ) -> dict[str, Array]:
        """The derivative of `sum(G * kernel(P, Q))` in each continuous parameter, by its name."""
        kernel, P, Q = self._on_users_points(P, Q)
        backend = backend_of(P)
        shape = (*P.shape[:-1], Q.shape[-2])
        G = backend.cast(to_backend(G, backend, "G"), P.dtype)
        if tuple(G.shape) != shape:
            raise ValueError(f"G has shape {tuple(G.shape)}. Pass the kernel's shape, {shape}.")
        require_true_slopes(kernel, P)
        found = kernel.slopes(G, P, Q, mean_point(P))
        return {name: found[name] for name in kernel.declared() if name in found}

    @property
    def parameters(self) -> dict[str, Any]:
        """Each by its name. In a sum or product, a name begins with its term's place and a dot."""
        return self._amplitude_entry | self._own_parameters

    def replace(self, parameters: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """This kernel, with other values for some of its `parameters`."""
        changes = dict(parameters or {}, **more)
        amplitude = self.amplitude
        if "amplitude" in changes:
            amplitude = own_value(changes.pop("amplitude"), "amplitude")
        return (self._replace_own(changes) if changes else self)._with(amplitude=amplitude)

    def __add__(self, other: Any) -> "Kernel":
        if isinstance(other, Kernel):
            return Sum.of(self, other)
        # The built-in sum starts from zero.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, other: Any) -> "Kernel":
        if isinstance(other, Kernel):
            return Product.of(self, other)
        if not (isinstance(other, numbers.Number) or is_array(other)):
            return NotImplemented
        return self.scaled(own_value(other, "A kernel's factor"))

    __radd__, __rmul__ = __add__, __mul__

    def __repr__(self) -> str:
        if self.amplitude is None:
            return self._text()
        text = f"({self._text()})" if isinstance(self, Sum) else self._text()
        return f"{describe(self.amplitude)} * {text}"

    def _on_users_points(self, P: Any, Q: Any) -> tuple[Self, Array, Array]:
        names = frame_of(P).columns
        P, Q, holes = as_point_pair(P, Q, names)
        if holes:
            raise ValueError(holes)
        return self.bind(P, names.labels).with_defaults(P, None), P, P if Q is None else Q


@dataclass(frozen=True, eq=False, repr=False)
class Combination(Kernel):
    """Its terms, joined entry by entry. A long chain of them is held flat."""

    terms: tuple[Kernel, ...]

    _operator: ClassVar[Any]

    @classmethod
    def of(cls, *kernels: Any) -> Self:
        flat = (type(k) is cls and k.amplitude is None and not k._gates for k in kernels)
        parts = (k.terms if whole else (k,) for k, whole in zip(kernels, flat, strict=True))
        return cls(sum(parts, ()))

    def _join(self, parts: Iterator[Array]) -> Array:
        return functools.reduce(lambda X, Y: self._operator(*promote(X, Y)), parts)

    def declared(self) -> dict[str, Parameter]:
        found = super().declared()
        for place, term in enumerate(self.terms):
            for name, own in term.declared().items():
                found[f"{place}.{name}"] = own._replace(term=f"{place}.{own.term}")
        return found

    def with_values(self, values: Mapping[str, Any], term: str = "") -> Self:
        terms = [own.with_values(values, f"{term}{i}.") for i, own in enumerate(self.terms)]
        return super().with_values(values, term).with_terms(terms)

    @property
    def is_radial(self) -> bool:
        varying = [term for term in self.terms if term.name != "constant"]
        return len(varying) == 1 and varying[0].is_radial

    def with_terms(self, terms: Iterable[Kernel]) -> Self:
        return self._with(terms=tuple(terms))

    def _numbered(self, entries: Iterator[dict[str, Any]]) -> dict[str, Any]:
        return {f"{i}.{name}": x for i, own in enumerate(entries) for name, x in own.items()}

    @property
    def _own_parameters(self) -> dict[str, Any]:
        return self._numbered(term.parameters for term in self.terms)

    def _replace_own(self, changes: dict[str, Any]) -> Self:
        shares: dict[str, Any] = {str(i): {} for i in range(len(self.terms))}
        for name, value in changes.items():
            place, _, rest = name.partition(".")
            if place not in shares or not rest:
                raise TypeError(f"Unknown parameter {name!r}. Pass one of {list(self.parameters)}.")
            shares[place][rest] = value
        pairs = zip(self.terms, shares.values(), strict=True)
        return self._with(terms=tuple(term.replace(share) for term, share in pairs))

    def _bind_own(self, X: Array, labels: Any) -> Self:
        return self._with(terms=tuple(term.bind(X, labels) for term in self.terms))

    def with_defaults(self, X: Array, mask: Array | None) -> Self:
        mask = both(mask, Kernel.present(self, X))
        return self._with(terms=tuple(term.with_defaults(X, mask) for term in self.terms))

    def _own_block(self, P: Array, Q: Array, centre: Array) -> Array:
        return self._join(term.block(P, Q, centre) for term in self.terms)

    def _own_diagonal(self, P: Array) -> Array:
        return self._join(term.block_diagonal(P) for term in self.terms)

    def nodes(self) -> Iterator[Kernel]:
        yield self
        for term in self.terms:
            yield from term.nodes()

    def map_nodes(self, function: Callable[[Any], Any]) -> Self:
        mapped: Self = function(self.with_terms(term.map_nodes(function) for term in self.terms))
        return mapped


@dataclass(frozen=True, eq=False, repr=False)
class Sum(Combination):
    name, _operator = "sum", operator.add

    def _text(self) -> str:
        return " + ".join(map(repr, self.terms))

    def _own_product(self, P: Array, Q: Array, centre: Array, rows: Array) -> Array | None:
        total = 0
        for term in self.terms:
            if (part := term.product(P, Q, centre, rows)) is None:
                return None
            total = total + part
        return total

    def _own_gradient(self, G: Array, P: Array, Q: Array, centre: Array) -> dict[str, Array]:
        return self._numbered(term.slopes(G, P, Q, centre) for term in self.terms)

    def _own_coordinates(self, P: Array, centre: Array) -> list[Array]:
        return [X for term in self.terms for X in term.coordinates(P, centre)]

    def present(self, P: Array) -> Array | None:
        masks = [term.present(P) for term in self.terms]
        everywhere = any(mask is None for mask in masks)
        return both(
            super().present(P), None if everywhere else functools.reduce(operator.or_, masks)
        )


@dataclass(frozen=True, eq=False, repr=False)
class Product(Combination):
    name, _operator = "product", operator.mul

    def _text(self) -> str:
        return " * ".join(f"({k!r})" if isinstance(k, Sum) else repr(k) for k in self.terms)

    def _own_product(self, P: Array, Q: Array, centre: Array, rows: Array) -> Array | None:
        varying = [term for term in self.terms if term.name != "constant" or term._gates]
        if len(varying) != 1 or (product := varying[0].product(P, Q, centre, rows)) is None:
            return None
        point = P[..., :1, :]
        constants = (term.block(point, point, centre) for term in self.terms if term not in varying)
        return product * self._join(constants)

    def _own_gradient(self, G: Array, P: Array, Q: Array, centre: Array) -> dict[str, Array]:
        blocks = [term.block(P, Q, centre) for term in self.terms]
        return self._numbered(
            term.slopes(
                self._join(iter([G, *blocks[:i], *blocks[i + 1 :]])), P, Q, centre, blocks[i]
            )
            for i, term in enumerate(self.terms)
        )

    def _own_coordinates(self, P: Array, centre: Array) -> list[Array]:
        # Each factor counts relative to its own size, and their product sets that of the whole.
        xp = backend_of(P).xp
        parts = list[Array]()
        size = 1.0
        for term in self.terms:
            if found := term.coordinates(P, centre):
                own = xp.abs(term.block(centre, centre, centre)) ** 0.5 + 1e-30
                parts = [*parts, *(X / own for X in found)]
                size = size * own
        return [xp.concat(parts, axis=-1) * size] if parts else []

    def present(self, P: Array) -> Array | None:
        return both(super().present(P), *(term.present(P) for term in self.terms))

    @property
    def is_definite(self) -> bool:
        return all(term.is_definite for term in self.terms)

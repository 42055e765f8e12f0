"""All that the rest of the package may ask of a kernel. It is not for users' programs."""

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from gpucur.backends import Array, PyTree
from gpucur.inputs import as_parameter
from gpucur.kernels.parameters import Parameter
from gpucur.kernels.values import sum_like


@dataclass(frozen=True, eq=False, repr=False)
class KernelProtocol(PyTree, ABC):
    """The methods on points need a kernel that is bound, and a `centre`: a point amid the others.

    The private members are between a kernel's own classes.
    """

    amplitude: Any = field(default=None, init=False)
    #: Columns of the points, counted from the end, that hold masks. A zero there gives zero.
    _gates: tuple[int, ...] = field(default=(), init=False, metadata={"static": True})

    name: ClassVar[str]
    _definite: ClassVar[bool] = False

    # What each kind of kernel supplies. It leaves out the amplitude and the gates.

    @property
    @abstractmethod
    def _own_parameters(self) -> dict[str, Any]: ...

    @abstractmethod
    def _replace_own(self, changes: dict[str, Any]) -> Self: ...

    @abstractmethod
    def _text(self) -> str: ...

    @abstractmethod
    def _bind_own(self, X: Array, labels: Any) -> Self: ...

    @abstractmethod
    def _own_block(self, P: Array, Q: Array, centre: Array) -> Array: ...

    @abstractmethod
    def _own_diagonal(self, P: Array) -> Array: ...

    @abstractmethod
    def _own_product(self, P: Array, Q: Array, centre: Array, rows: Array) -> Array | None: ...

    @abstractmethod
    def _own_gradient(self, G: Array, P: Array, Q: Array, centre: Array) -> dict[str, Array]:
        """G holds the amplitude and the gates. The slope in that may come too, if it is cheap."""

    @abstractmethod
    def _own_coordinates(self, P: Array, centre: Array) -> list[Array]: ...

    @abstractmethod
    def with_defaults(self, X: Array, mask: Array | None) -> Self:
        """With the length scales that were left out set by the rows of `X` in `mask`."""

    @property
    def _own_declared(self) -> dict[str, Parameter]:
        return {}

    # What the package uses.

    def declared(self) -> dict[str, Parameter]:
        """The continuous parameters that are set, by their full names."""
        own = {name: Parameter("amplitude", value=x) for name, x in self._amplitude_entry.items()}
        return own | self._own_declared

    def with_values(self, values: Mapping[str, Any], term: str = "") -> Self:
        """With other values for some `declared` parameters. Nothing is checked or bound anew."""
        own = self._amplitude_entry | self._own_declared
        return self._with(**{name: values[term + name] for name in own if term + name in values})

    def map_values(self, function: Callable[[Any], Any]) -> Self:
        return self.with_values({name: function(x.value) for name, x in self.declared().items()})

    def bind(self, X: Array, labels: Any) -> Self:
        """For points like `X`: with its columns found, and its parameters as arrays beside them."""
        kernel = self._bind_own(X, labels)
        if self.amplitude is None:
            return kernel
        batch = tuple(X.shape[:-2])
        return kernel._with(amplitude=as_parameter(self.amplitude, X, "amplitude", False, 0, batch))

    def block(self, P: Array, Q: Array, centre: Array) -> Array:
        return self._weigh(self._own_block(P, Q, centre), P, Q)

    def block_diagonal(self, P: Array) -> Array:
        return self._weigh(self._own_diagonal(P)[..., None], P, None)[..., 0]

    def product(self, P: Array, Q: Array, centre: Array, rows: Array) -> Array | None:
        """`rows @ kernel(P, Q).T`, if there is a better way than forming blocks of the kernel."""
        for gate in self._gates:
            rows = rows * Q[..., gate][..., None, :]
        product = self._own_product(P, Q, centre, rows)
        return None if product is None else self._weigh(product.mT, P, None).mT

    def slopes(
        self, G: Array, P: Array, Q: Array, centre: Array, block: Array = None
    ) -> dict[str, Array]:
        """The kernel's own `block`, if it is at hand, saves computing it again."""
        found = self._own_gradient(self._weigh(G, P, Q), P, Q, centre)
        if self.amplitude is None or "amplitude" in found:
            return found
        block = self.block(P, Q, centre) if block is None else block
        return {"amplitude": sum_like(G * block, self.amplitude) / self.amplitude} | found

    def coordinates(self, P: Array, centre: Array) -> list[Array]:
        """For each stationary term, the points in a space where the near ones are alike."""
        found = self._own_coordinates(P, centre)
        return found if self.amplitude is None else [X * abs(self.amplitude) ** 0.5 for X in found]

    def present(self, P: Array) -> Array | None:
        """Which rows of `P` are no padding; None if all."""
        return both(*(P[..., gate] != 0 for gate in self._gates))

    def nodes(self) -> Iterator[Any]:
        """This kernel, and all that it is made of."""
        yield self

    def map_nodes(self, function: Callable[[Any], Any]) -> Self:
        """With `function` of each of the `nodes` in its place."""
        mapped: Self = function(self)
        return mapped

    @property
    def is_definite(self) -> bool:
        """Whether it is positive semidefinite as long as its diagonal is not negative."""
        return self._definite and self.is_built_in

    @property
    def is_radial(self) -> bool:
        """Whether it only falls with the distance between two points' `coordinates`."""
        return False

    @property
    def is_built_in(self) -> bool:
        """False if this node is a user's class, even one that derives from ours."""
        return type(self).__module__.startswith(f"{__package__}.")

    def scaled(self, factor: Any) -> Self:
        return self._with(amplitude=factor if self.amplitude is None else self.amplitude * factor)

    def _with(self, **fields: Any) -> Self:
        """A copy with other values in some fields, which are not checked."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), **fields)
        return other

    @property
    def _amplitude_entry(self) -> dict[str, Any]:
        return {} if self.amplitude is None else {"amplitude": self.amplitude}

    def _weigh(self, X: Array, P: Array, Q: Array | None) -> Array:
        for gate in self._gates:
            X = X * P[..., gate][..., None]
            X = X if Q is None else X * Q[..., gate][..., None, :]
        return X if self.amplitude is None else X * self.amplitude


def both(*masks: Array | None) -> Array | None:
    """Where all are true. None stands for a mask that is true everywhere."""
    known = [mask for mask in masks if mask is not None]
    return functools.reduce(operator.and_, known) if known else None

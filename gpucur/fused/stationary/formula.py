"""A kernel's formula as data, from which every device's code follows.

Write it with operators and the functions below, in terms of `S` and `SHAPE`.
"""

import functools
import operator
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpucur.backends import Array, backend_of
from gpucur.fused.entrywise import as_divisor, at_most, safe_sqrt

#: `root` stops here. Every decay is zero by then, and a polynomial in front of it still finite.
FAR = 1e8


@dataclass(frozen=True)
class Formula:
    operation: str
    operands: tuple["Formula | float", ...] = ()

    def __neg__(self) -> Any:
        return self.operands[0] if self.operation == "negative" else Formula("negative", (self,))

    def __add__(self, other: "Formula | float") -> "Formula":
        return Formula("add", (self, other))

    def __mul__(self, other: "Formula | float") -> "Formula":
        return Formula("multiply", (self, other))

    def __truediv__(self, other: "Formula | float") -> "Formula":
        return Formula("divide", (self, other))

    __radd__, __rmul__ = __add__, __mul__


_NEGATED = Formula("negated")
#: `sum(|weights * (x - y)| ** power)`. Its negative is what the devices compute.
S: Formula = -_NEGATED
#: A parameter of the kernel.
SHAPE = Formula("shape")


def exp(x: Formula) -> Formula:
    """Of an `x` that is not positive."""
    return Formula("exp", (x,))


def log1p(x: Formula) -> Formula:
    return Formula("log1p", (x,))


def reciprocal(x: Formula) -> Formula:
    """Zero at zero. It is for slopes, which Numba does not compute."""
    return Formula("reciprocal", (x,))


def root(x: Formula) -> Formula:
    """`sqrt(min(|x|, FAR))`: rounding may leave `S` just below zero."""
    return Formula("root", (-x if x.operation == "negative" else x,))


def together(*formulas: Formula) -> Formula:
    """Its value is the tuple of theirs, and what they share is computed once."""
    return Formula("together", formulas)


class Profile(NamedTuple):
    """A kernel as a function of `S`."""

    value: Formula
    #: Its derivatives in `S` and in `SHAPE`.
    slope: Formula
    shape_slope: Formula | None = None
    power: int = 2
    #: False if an error of eps in a small `S` grows to sqrt(eps) in the value.
    smooth: bool = True

    @property
    def expandable(self) -> bool:
        """Whether `S` may come from a matrix product."""
        return self.power == 2 and self.smooth


Step = tuple[str, tuple[int | float, ...]]


@functools.cache
def steps(formula: Formula) -> tuple[Step, ...]:
    """The operations in order. A float is a constant, and an int the place of an earlier value.

    `-S` and `SHAPE` have the places 0 and 1, and the steps' results follow.
    """
    places = {_NEGATED: 0, SHAPE: 1}
    found = list[Step]()

    def place(node: Formula | float) -> int | float:
        if not isinstance(node, Formula):
            return float(node)
        if node not in places:
            found.append((node.operation, tuple(map(place, node.operands))))
            places[node] = len(places)
        return places[node]

    place(formula)
    return tuple(found)


def evaluate(formula: Formula, negated: Array, shape: Array) -> Array:
    """In the array API."""
    xp = backend_of(negated).xp
    values = [negated, shape]
    functions = {
        "together": lambda *x: x,
        "add": operator.add,
        "multiply": operator.mul,
        "divide": operator.truediv,
        "root": lambda x: safe_sqrt(at_most(xp.abs(x), FAR)),
        "reciprocal": lambda x: xp.where(x == 0, 0.0, 1 / as_divisor(x)),
    }
    for name, operands in steps(formula):
        function: Any = functions.get(name) or getattr(xp, name)
        values.append(function(*(values[x] if isinstance(x, int) else x for x in operands)))
    return values[-1]


_C = {
    "add": "{} + {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "negative": "-{}",
    "exp": "exp({})",
    "log1p": "log1p({})",
    "reciprocal": "{0} == 0 ? 0 : 1 / {0}",
    "root": f"sqrt(fmin(fabs({{}}), (T){FAR}))",
}


def in_c(formula: Formula) -> str:
    """The body of a function of `v0` and `v1`, for numbers of the type T."""
    lines = []
    for place, (name, operands) in enumerate(steps(formula), 2):
        texts = (f"v{x}" if isinstance(x, int) else f"(T){x!r}" for x in operands)
        lines.append(f"const T v{place} = {_C[name].format(*texts)};")
    return " ".join([*lines, f"return v{len(lines) + 1};"])

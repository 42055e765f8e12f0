"""Arrays that hold no values, and record what is done with them."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpucur.backends import backend_of

#: The entrywise operations, by NumPy's names, in C. Their operands have one type.
ENTRYWISE = {
    "add": "{0} + {1}",
    "subtract": "{0} - {1}",
    "multiply": "{0} * {1}",
    "divide": "{0} / {1}",
    "floor_divide": "{0} / {1}",  # Only for counts.
    "negative": "-{0}",
    "less": "{0} < {1}",
    "less_equal": "{0} <= {1}",
    "equal": "{0} == {1}",
    "not_equal": "{0} != {1}",
    "logical_and": "{0} && {1}",
    "logical_or": "{0} || {1}",
    "logical_not": "!{0}",
    "maximum": "{0} > {1} || {0} != {0} ? {0} : {1}",
    "minimum": "{0} < {1} || {0} != {0} ? {0} : {1}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "pow": "pow({0}, {1})",
    "sqrt": "sqrt({0})",
    "log": "log({0})",
    "log1p": "log1p({0})",
    "isfinite": "{0} - {0} == 0",
}
#: Each reduction, and the operation that it repeats.
REDUCTIONS = {
    "sum": "add",
    "max": "maximum",
    "min": "minimum",
    "any": "logical_or",
    "all": "logical_and",
}


@dataclass(frozen=True, eq=False)
class Node:
    """Beside those above, its `operation` may be one of these, with this `detail`.

    "argument" has its place, and "constant" its value. "step" has a function that runs as it is.
    "where" and "cast" are entrywise, and so is "gather", but for the vector that it reads.
    """

    operation: str
    operands: tuple["Node", ...]
    #: A NumPy array with its dtype and its number of axes; or a Python number, which has neither.
    like: Any
    detail: Any = None


def stand_in(value: Any) -> Any:
    """The `like` of an array or a number."""
    if type(value) in (bool, int, float):
        return type(value)(1)
    return np.ones((1,) * value.ndim, value.dtype)


def _node(value: Any) -> Node:
    return value.node if isinstance(value, Symbol) else Node("constant", (), stand_in(value), value)


def _record(operation: str, on_host: Any, *operands: Any, detail: Any = None) -> "Symbol":
    """`on_host` does the same to NumPy's arrays, which tells the result's dtype."""
    nodes = tuple(map(_node, operands))
    with np.errstate(all="ignore"):
        like = stand_in(on_host(*(node.like for node in nodes)))
    return Symbol(Node(operation, nodes, like, detail))


def _step(function: Callable[..., Any], *operands: Any) -> "Symbol":
    return _record("step", function, *operands, detail=function)


def _binary(name: str, on_numbers: Any, swapped: bool = False) -> Any:
    def method(*operands: Any) -> "Symbol":
        operands = operands[::-1] if swapped else operands
        if any(isinstance(_node(x).like, np.ndarray) for x in operands):
            return _record(name, getattr(np, name), *operands)
        return _step(on_numbers, *operands)

    return method


class Symbol:
    device = None
    __array_ufunc__ = None

    def __init__(self, node: Node) -> None:
        self.node = node

    def __array_namespace__(self, api_version: Any = None) -> Any:
        return _NAMESPACE

    @property
    def dtype(self) -> Any:
        return self.node.like.dtype

    @property
    def ndim(self) -> int:
        return int(self.node.like.ndim)

    @property
    def mT(self) -> "Symbol":
        return _step(operator.attrgetter("mT"), self)

    def __getitem__(self, key: Any) -> "Symbol":
        return _step(operator.itemgetter(key), self)

    def __matmul__(self, other: "Symbol") -> "Symbol":
        return _step(operator.matmul, self, other)

    def __bool__(self) -> bool:
        raise TypeError("A fusible function cannot look at its arguments' values.")

    def __pow__(self, power: float) -> "Symbol":
        return self * self if power == 2 else _binary("pow", pow)(self, power)  # type: ignore[no-any-return]

    __add__ = __radd__ = _binary("add", operator.add)
    __mul__ = __rmul__ = _binary("multiply", operator.mul)
    __sub__ = _binary("subtract", operator.sub)
    __rsub__ = _binary("subtract", operator.sub, True)
    __truediv__ = _binary("divide", operator.truediv)
    __rtruediv__ = _binary("divide", operator.truediv, True)
    __floordiv__ = _binary("floor_divide", operator.floordiv)
    __neg__ = _binary("negative", operator.neg)
    __lt__ = _binary("less", operator.lt)
    __gt__ = _binary("less", operator.lt, True)
    __le__ = _binary("less_equal", operator.le)
    __ge__ = _binary("less_equal", operator.le, True)
    __eq__ = _binary("equal", operator.eq)
    __ne__ = _binary("not_equal", operator.ne)
    # These three are for flags only.
    __and__ = __rand__ = _binary("logical_and", operator.and_)
    __or__ = __ror__ = _binary("logical_or", operator.or_)
    __invert__ = _binary("logical_not", operator.not_)


class _Namespace:
    """The part of the array API that symbols have."""

    __name__ = "symbols"
    bool, float32, float64 = np.dtype(np.bool_), np.dtype("f4"), np.dtype("f8")
    finfo, isdtype = np.finfo, staticmethod(np.isdtype)
    __array_namespace_info__ = staticmethod(np.__array_namespace_info__)

    def __getattr__(self, name: str) -> Any:
        if name in REDUCTIONS:
            return partial(self._reduce, name)
        if name in (*ENTRYWISE, "where"):
            return partial(_record, name, getattr(np, name))
        raise AttributeError(f"A fusible function cannot use {name}.")

    def _reduce(self, name: str, X: Symbol, **options: Any) -> Symbol:
        return _record(name, partial(getattr(np, name), **options), X, detail=options)

    def astype(self, X: Symbol, dtype: Any, copy: Any = False) -> Symbol:
        return X if X.dtype == dtype else _record("cast", lambda x: x.astype(dtype), X)

    def count_nonzero(self, flags: Symbol, **options: Any) -> Symbol:
        return self._reduce("sum", self.astype(flags, np.int64), **options)

    def take_along_axis(self, values: Symbol, indices: Symbol, axis: int) -> Symbol:
        operands = values.node, indices.node
        like = indices.node.like.astype(values.dtype)
        if values.ndim == 1:
            return Symbol(Node("gather", operands, like))
        return Symbol(Node("step", operands, like, partial(_take_along, axis)))


def _take_along(axis: int, values: Any, indices: Any) -> Any:
    return backend_of(values).xp.take_along_axis(values, indices, axis=axis)


_NAMESPACE = _Namespace()

"""A traced function as CuPy's entrywise and reduction kernels."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import cupy
import numpy as np

from gpucur.backends import Array
from gpucur.fused.fusion.symbols import ENTRYWISE, REDUCTIONS, Node, Symbol, stand_in

_C_TYPES = {
    "?": "bool",
    "i": "int",
    "l": "long long",
    "q": "long long",
    "f": "float",
    "d": "double",
}
_NUMBERS = bool, int, float
#: One team of threads makes each result of our reductions. CuPy's own share a longer one out.
_LONGEST = 2**15


def run(function: Callable[..., Any], arguments: tuple[Any, ...], fixed: dict[str, Any]) -> Any:
    """Complex numbers, and other arrays that have no C type here, go through it as usual."""
    kinds: Any = tuple(
        type(x) if x is None or type(x) in _NUMBERS else (x.dtype, x.ndim) for x in arguments
    )
    if any(isinstance(kind, tuple) and kind[0].char not in _C_TYPES for kind in kinds):
        return function(*arguments, **fixed)
    traced = _traced(function, kinds, tuple(fixed.items()))
    evaluation = _Evaluation(arguments)
    if isinstance(traced, Symbol):
        return evaluation.value(traced.node)
    results = iter(evaluation.values([symbol.node for symbol in traced if symbol is not None]))
    return getattr(traced, "_make", tuple)(None if x is None else next(results) for x in traced)


@functools.cache
def _traced(function: Callable[..., Any], kinds: Any, fixed: Any) -> Any:
    def symbol(place: int, kind: Any) -> Symbol | None:
        if kind is type(None):
            return None
        like = np.ones((1,) * kind[1], kind[0]) if isinstance(kind, tuple) else stand_in(kind())
        return Symbol(Node("argument", (), like, place))

    return function(*(symbol(*pair) for pair in enumerate(kinds)), **dict(fixed))


def _is_entrywise(node: Node) -> bool:
    return node.operation in ENTRYWISE or node.operation in ("where", "cast", "gather")


class _Evaluation:
    """One call. An entrywise node is stored only if a step or the caller needs it."""

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        self.arguments = arguments
        self.known: dict[Node, Any] = {}

    def value(self, node: Node) -> Any:
        if node.operation == "argument":
            return self.arguments[node.detail]
        if node.operation == "constant":
            return node.detail
        if node not in self.known:
            if node.operation == "step":
                self.known[node] = node.detail(*map(self.value, node.operands))
            elif node.operation in REDUCTIONS:
                self.known[node] = self._reduced(node)
            else:
                self._store((node,))
        return self.known[node]

    def values(self, nodes: list[Node]) -> list[Any]:
        shapes = {node: self._shape(node) for node in nodes if _is_entrywise(node)}
        for shape in dict.fromkeys(shapes.values()):
            alike = (node for node, own in shapes.items() if own == shape)
            if missing := tuple(node for node in alike if node not in self.known):
                self._store(missing)
        return list(map(self.value, nodes))

    def _shape(self, node: Node) -> tuple[int, ...]:
        code = _code((node,))
        shapes = {getattr(self.value(own), "shape", ()) for own in code.inputs}
        return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)

    def _store(self, nodes: tuple[Node, ...]) -> None:
        code = _code(nodes)
        found = _entrywise_kernel(nodes)(*map(self.value, (*code.inputs, *code.vectors)))
        self.known.update(zip(nodes, found if len(nodes) > 1 else [found], strict=True))

    def _reduced(self, node: Node) -> Array:
        (terms,) = node.operands
        if _is_entrywise(terms) and not _code((terms,)).vectors:
            shape = self._shape(terms)
            axis = node.detail.get("axis")
            options = {key: x for key, x in node.detail.items() if key != "dtype"}
            lengths = shape if axis is None else np.take(shape, axis)
            if shape and np.prod(lengths) <= _LONGEST:
                inputs = map(self.value, _code((terms,)).inputs)
                return _reduction_kernel(node)(*inputs, **options)
        return getattr(cupy, node.operation)(self.value(terms), **node.detail)


class _Code(NamedTuple):
    """C statements for some entrywise nodes."""

    #: What they read entry by entry, as `x0`, `x1`, ...; and by an index, as `v0`, `v1`, ....
    inputs: tuple[Node, ...]
    vectors: tuple[Node, ...]
    statements: str
    results: tuple[str, ...]

    @property
    def parameters(self) -> str:
        plain = (f"{_dtype(node)} x{i}" for i, node in enumerate(self.inputs))
        raw = (f"raw {_dtype(node)} v{i}" for i, node in enumerate(self.vectors))
        return ", ".join([*plain, *raw])


@functools.cache
def _code(nodes: tuple[Node, ...]) -> _Code:
    inputs, vectors, names = dict[Node, str](), dict[Node, str](), dict[Node, str]()
    lines: list[str] = []

    def name(node: Node) -> str:
        if node.operation == "constant":
            return _literal(node.detail)
        if not _is_entrywise(node):
            return inputs.setdefault(node, f"x{len(inputs)}")
        if node not in names:
            text = expression(node)
            names[node] = f"t{len(names)}"
            lines.append(f"const {_C_TYPES[_dtype(node).char]} {names[node]} = {text};")
        return names[node]

    def expression(node: Node) -> str:
        first, *others = node.operands
        if node.operation == "cast":
            return name(first)
        if node.operation == "gather":
            vector = vectors.setdefault(first, f"v{len(vectors)}")
            place = name(others[0])
            # An index that is out of range wraps, as in CuPy's own `take`.
            return f"{vector}[({place} % {vector}.size() + {vector}.size()) % {vector}.size()]"
        operands = others if node.operation == "where" else node.operands
        common = np.result_type(node.like, *(own.like for own in operands))
        texts = [f"(({_C_TYPES[common.char]}){name(own)})" for own in operands]
        if node.operation == "where":
            return f"{name(first)} ? {texts[0]} : {texts[1]}"
        return ENTRYWISE[node.operation].format(*texts)

    results = tuple(map(name, nodes))
    return _Code(tuple(inputs), tuple(vectors), " ".join(lines), results)


def _dtype(node: Node) -> Any:
    return np.result_type(node.like)


def _literal(value: Any) -> str:
    if not isinstance(value, float | np.floating):
        return f"({int(value)}LL)"
    if math.isfinite(value):
        return f"({float(value)!r})"
    return f"__longlong_as_double({int(np.float64(value).view('i8'))}LL)"


@functools.cache
def _entrywise_kernel(nodes: tuple[Node, ...]) -> Any:
    code = _code(nodes)
    outputs = ", ".join(f"{_dtype(node)} y{i}" for i, node in enumerate(nodes))
    stores = " ".join(f"y{i} = {result};" for i, result in enumerate(code.results))
    return cupy.ElementwiseKernel(
        code.parameters, outputs, code.statements + stores, "gpucur_fused"
    )


@functools.cache
def _reduction_kernel(node: Node) -> Any:
    code = _code(node.operands)
    dtype = _dtype(node)
    kind = _C_TYPES[dtype.char]
    places = range(len(code.inputs))
    declared = ", ".join(f"{_C_TYPES[_dtype(code.inputs[i]).char]} x{i}" for i in places)
    term = f"__device__ {kind} term({declared}) {{ {code.statements} return {code.results[0]}; }}"
    largest = math.inf if dtype.kind == "f" else 1 if dtype.kind == "b" else np.iinfo(dtype).max
    identity = {"max": -largest, "min": largest, "all": 1}.get(node.operation, 0)
    return cupy.ReductionKernel(
        code.parameters,
        f"{dtype} y",
        f"term({', '.join(f'x{i}' for i in places)})",
        f"({ENTRYWISE[REDUCTIONS[node.operation]].format('a', 'b')})",
        "y = a",
        _literal(identity),
        "gpucur_fused_reduction",
        preamble=term,
    )

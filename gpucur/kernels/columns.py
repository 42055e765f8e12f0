"""Which columns of the points a bound kernel reads, and which of them mask it."""

from collections.abc import Sequence
from typing import Any

from gpucur.inputs.labels import are_names
from gpucur.kernels.base import Kernel
from gpucur.kernels.single import Single


def places_of(node: Kernel) -> tuple[int, ...] | None:
    """The columns that one node reads itself; None if it reads all, or has only terms."""
    return node._places if isinstance(node, Single) else None


def gates_of(node: Kernel) -> tuple[int, ...]:
    """The columns, counted from the end, that mask one node."""
    return node._gates


def placed(node: Single, places: Sequence[int] | None, X: Any, labels: Any) -> Kernel:
    """A node that is not yet bound, bound to these columns of `X` whatever their labels."""
    bound = node._with(columns=places and tuple(places)).bind(X, None)._with(columns=None)
    return with_feature_names(bound, labels)


def gated(kernel: Kernel, *gates: int) -> Kernel:
    return kernel._with(_gates=(*kernel._gates, *gates))


def move_gates(kernel: Kernel, step: int) -> Kernel:
    return kernel.map_nodes(lambda node: node._with(_gates=tuple(x + step for x in node._gates)))


def used_columns(kernel: Kernel, width: int) -> tuple[int, ...]:
    """All that its value depends on, among this many."""
    used = {gate + width for node in kernel.nodes() for gate in node._gates}
    for node in kernel.nodes():
        if isinstance(node, Single) and node.name != "constant":
            used.update(node._places or range(width))
    return tuple(sorted(used)) or (0,)


def pin_columns(kernel: Kernel, features: int) -> Kernel:
    """`kernel`, reading the same columns of points that have gained some more."""
    if all(node._places for node in kernel.nodes() if isinstance(node, Single)):
        return kernel
    return move_columns(kernel, range(features))


def move_columns(kernel: Kernel, places: Sequence[int]) -> Kernel:
    """`kernel`, for points in which its column i stands at `places[i]`."""

    def move(node: Kernel) -> Kernel:
        if not isinstance(node, Single):
            return node
        return node._with(_places=tuple(places[i] for i in node._places or range(len(places))))

    return kernel.map_nodes(move)


def with_feature_names(kernel: Kernel, labels: Any) -> Kernel:
    """So that parameters which have gained a value for each feature follow those by name."""

    def name(node: Kernel) -> Kernel:
        if not isinstance(node, Single):
            return node
        vectors = any(own.value.shape[-1:] not in ((), (1,)) for own in node.declared().values())
        return node._with(_labels=node._feature_names(labels)) if vectors else node

    return kernel.map_nodes(name)


def unbound(kernel: Kernel, sources: Sequence[int] | None, count: int, labels: Any) -> Kernel:
    """Without masks, for points of `count` features with these `labels`.

    The bound kernel's column i was a copy of the feature `sources[i]`.
    """
    names = labels.tolist() if labels is not None and are_names(labels) else []
    named = len(set(names)) == count and all(isinstance(name, str | int) for name in names)

    def free(node: Kernel) -> Kernel:
        node = node._with(_gates=())
        if not isinstance(node, Single):
            return node
        node = node._with(_defaults=())
        if node._places is None:
            return node
        places = tuple(sources[i] for i in node._places) if sources else node._places
        if node.columns is None and places == tuple(range(count)):
            return node._with(_places=None)
        columns = tuple(names[i] for i in places) if named else places
        return node._with(columns=columns, _places=places)

    return kernel.map_nodes(free)

"""Nested containers of arrays, such as a network's parameters, as one vector."""

import math
import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from gpucur.backends import Array, backend_of, is_array


class _Node(NamedTuple):
    #: A container's class, or JAX's description of one that only it knows.
    kind: Any
    keys: tuple[Any, ...] | None
    children: tuple[Any, ...]
    #: A dict's keys in its own order. The children follow the sorted `keys`, as in JAX.
    own_order: tuple[Any, ...] = ()


class _Leaf(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any


class Packing(NamedTuple):
    """How the arrays of a tree lie in a vector, one after another."""

    structure: Any

    @staticmethod
    def of(tree: Any) -> "Packing":
        return Packing(_structure(tree))

    def wraps(self, b: Any) -> bool:
        """Whether `b` is meant as such a tree, and not as a plain vector or matrix."""
        if isinstance(self.structure, _Leaf):
            return is_array(b) and len(b.shape) != 1 and tuple(b.shape) == self.structure.shape
        return not is_array(b)

    def leaves(self, tree: Any, name: str) -> list[Array]:
        try:
            return list(_leaves(self.structure, tree))
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise ValueError(
                f"{name} must have the structure and shapes of the operator's `like` ({error})."
            ) from None

    def pack(self, tree: Any, dtype: Any, name: str) -> Array:
        leaves = self.leaves(tree, name)
        backend = backend_of(leaves[0])
        if not backend.is_complex(dtype) and any(backend.is_complex(X.dtype) for X in leaves):
            raise TypeError(f"{name} is complex. Pass a complex `like` to the operator.")
        return backend.xp.concat(
            [backend.xp.reshape(backend.cast(X, dtype), (-1,)) for X in leaves]
        )

    def unpack(self, vector: Array) -> Any:
        backend = backend_of(vector)
        start = 0

        def build(node: Any) -> Any:
            nonlocal start
            if isinstance(node, _Leaf):
                part = vector[start : start + math.prod(node.shape)]
                start += part.shape[0]
                return backend.xp.reshape(backend.cast(part, node.dtype), node.shape)
            return None if node is None else _join(node, [build(child) for child in node.children])

        return build(self.structure)


def _structure(tree: Any) -> Any:
    if tree is None:
        return None
    if is_array(tree):
        return _Leaf(tuple(tree.shape), tree.dtype)
    if isinstance(tree, Mapping):
        keys = tuple(sorted(tree, key=str))
        return _Node(type(tree), keys, tuple(_structure(tree[key]) for key in keys), tuple(tree))
    if isinstance(tree, list | tuple):
        return _Node(type(tree), None, tuple(map(_structure, tree)))
    if "jax" in sys.modules:
        children, kind = sys.modules["jax"].tree.flatten(tree)
        if not any(child is tree for child in children):
            return _Node(kind, None, tuple(map(_structure, children)))
    raise TypeError(f"like holds a {type(tree).__name__}. Pass arrays, in dicts, lists or tuples.")


def _leaves(node: Any, tree: Any) -> Iterator[Array]:
    if isinstance(node, _Leaf):
        if tuple(tree.shape) != node.shape:
            raise ValueError(f"got shape {tuple(tree.shape)} for {node.shape}")
        yield tree
    elif node is not None:
        if not isinstance(node.kind, type):
            tree = node.kind.flatten_up_to(tree)
        if len(tree) != len(node.children):
            raise ValueError(f"got {len(tree)} parts for {len(node.children)}")
        for key, child in zip(node.keys or range(len(tree)), node.children, strict=True):
            yield from _leaves(child, tree[key])


def _join(node: _Node, children: list[Any]) -> Any:
    if not isinstance(node.kind, type):
        return node.kind.unflatten(children)
    if node.keys is not None:
        found = dict(zip(node.keys, children, strict=True))
        return node.kind({key: found[key] for key in node.own_order})
    return getattr(node.kind, "_make", node.kind)(children)

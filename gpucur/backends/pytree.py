"""Frozen dataclasses that JAX can look into, without importing JAX."""

import copy
import dataclasses
import functools
import importlib.abc
import sys
import threading
from collections.abc import Callable
from typing import Any, Self, TypeVar

T = TypeVar("T")

_registered: set[type] = set()
_waiting: set[type] = set()
_lock = threading.Lock()


def static(**options: Any) -> Any:
    """Declare a field that is part of the structure: hashable, and never traced."""
    return dataclasses.field(metadata={"static": True}, **options)


class PyTree:
    """Base of dataclasses whose fields are arrays, other pytrees, or `static`.

    A class is registered with its first instance, or if JAX comes later, when that is imported.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        if cls not in _registered:
            _register(cls) if hasattr(sys.modules.get("jax"), "jit") else _await_jax(cls)
        return super().__new__(cls)

    def _for_jax(self) -> dict[str, Any]:
        """The fields that JAX is to see otherwise than the attributes give them."""
        return {}


class _AfterJax(importlib.abc.MetaPathFinder):
    """Registers the classes that are waiting, as soon as anyone has imported JAX."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "jax":
            return None
        # Those before this one have been asked, and may be hooks that would ask it again.
        finders = sys.meta_path[sys.meta_path.index(self) + 1 :]
        spec = next(
            filter(None, (finder.find_spec(name, path, target) for finder in finders)), None
        )
        if spec is not None and spec.loader is not None:
            loader: Any = copy.copy(spec.loader)
            execute = loader.exec_module
            spec.loader = loader

            def execute_and_register(module: Any) -> None:
                execute(module)
                del loader.exec_module
                for cls in list(_waiting):
                    _register(cls)

            loader.exec_module = execute_and_register
        return spec


def _await_jax(cls: type) -> None:
    if cls not in _waiting:
        with _lock:
            if not _waiting:
                sys.meta_path.insert(0, _AfterJax())
            _waiting.add(cls)


def map_arrays(tree: T, kind: Any, function: Callable[[Any], Any]) -> T:
    """`tree`, with `function` of each array of this `kind` in it, for a library without pytrees."""

    def mapped(node: Any) -> Any:
        if isinstance(node, kind):
            return function(node)
        if isinstance(node, functools.partial):
            return functools.partial(node.func, *mapped(node.args), **mapped(node.keywords))
        if isinstance(node, dict):
            return {key: mapped(value) for key, value in node.items()}
        if isinstance(node, tuple | list):
            return getattr(node, "_make", type(node))(map(mapped, node))
        if not isinstance(node, PyTree):
            return node
        other: Any = copy.copy(node)
        for field in dataclasses.fields(other):
            if not field.metadata.get("static"):
                vars(other)[field.name] = mapped(getattr(node, field.name))
        return other

    result: T = mapped(tree)
    return result


def _register(cls: Any) -> None:
    from jax import tree_util

    fields = dataclasses.fields(cls)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    def flatten(node: Any) -> tuple[Any, Any]:
        own = node._for_jax()
        own = {name: own[name] if name in own else getattr(node, name) for name in fixed + traced}
        children = [(tree_util.GetAttrKey(name), own[name]) for name in traced]
        return children, tuple(own[name] for name in fixed)

    def unflatten(structure: Any, children: Any) -> Any:
        # JAX rebuilds nodes around placeholders, so the checks in __init__ must not run.
        node = object.__new__(cls)
        vars(node).update(zip(fixed + traced, (*structure, *children), strict=True))
        return node

    with _lock:
        if cls not in _registered:
            tree_util.register_pytree_with_keys(cls, flatten, unflatten)
            _registered.add(cls)

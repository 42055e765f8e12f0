"""JAX on several devices: `shard_map`, and meshes with explicit axes."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from gpucur.backends.control import Array, T

_SPEC: Any = jax.P


def varying_alike(values: Callable[[], Any]) -> Callable[[T], T]:
    """Under `shard_map`, a loop's state and a branch's results must vary along the same mesh axes.

    The function that is returned makes a tree vary along all the axes that any of `values()` does.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda tree: tree
    axes = frozenset().union(*map(_varying_axes, jax.make_jaxpr(values)().out_avals))

    def vary(x: Array) -> Array:
        missing = tuple(axes - _varying_axes(jax.typeof(x)))
        if not missing:
            return x
        return lax.pcast(x, missing, to="varying")

    return functools.partial(jax.tree.map, vary)


def _varying_axes(kind: Any) -> frozenset[Any]:
    """JAX has renamed this attribute."""
    manual = getattr(kind, "manual_axis_type", None)
    return frozenset(manual.varying if manual else getattr(kind, "vma", ()))


def on_automatic_axes(function: Callable[..., T], arguments: Any, options: Any) -> T:
    """Call `function` as if explicit axes were automatic.

    Each gather and product would otherwise have to be told how to shard its result. A result's
    leading axes are sharded as those of an argument with the same sizes.
    """
    leaves, structure = jax.tree.flatten((arguments, options))
    arrays = {i: X for i, X in enumerate(leaves) if isinstance(X, jax.Array)}
    kinds = [jax.typeof(X) for X in arrays.values()]
    explicit = [kind for kind in kinds if kind.sharding.mesh.explicit_axes]
    traced = any(isinstance(X, jax.core.Tracer) for X in arrays.values())
    current = jax.sharding.get_abstract_mesh()
    if not explicit or not (traced if current.empty else current.explicit_axes):
        return function(*arguments, **options)

    def call(arrays: dict[int, Array]) -> T:
        values = [arrays.get(i, x) for i, x in enumerate(leaves)]
        given, named = jax.tree.unflatten(structure, values)
        return function(*given, **named)

    def spec(result: Any) -> Any:
        return max((_leading_spec(kind, result.shape) for kind in explicit), key=_sharded_axes)

    with jax.sharding.use_abstract_mesh(explicit[0].sharding.mesh):
        shapes = jax.eval_shape(jax.sharding.auto_axes(call, out_sharding=_SPEC()), arrays)
        result: T = jax.sharding.auto_axes(call, out_sharding=jax.tree.map(spec, shapes))(arrays)
    return result


def _leading_spec(kind: Any, shape: tuple[int, ...]) -> Any:
    same = itertools.takewhile(
        lambda sizes: sizes[0] == sizes[1], zip(kind.shape, shape, strict=False)
    )
    return _SPEC(*tuple(kind.sharding.spec)[: len(list(same))])


def _sharded_axes(spec: Any) -> int:
    return sum(axis is not None for axis in spec)

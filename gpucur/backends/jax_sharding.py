"""JAX on several devices: `shard_map`, and meshes with explicit axes."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from gpucur.backends.control import Array, T

_SPEC: Any = jax.P
_barrier: Any = lax.optimization_barrier
_constrain: Any = lax.with_sharding_constraint


def on_mesh_of(tree: Any) -> AbstractContextManager[Any]:
    """Makes the mesh that these arrays are sharded on the current one, unless there is one."""
    if jax.device_count() > 1 and jax.sharding.get_abstract_mesh().empty:
        arrays = (X for X in jax.tree.leaves(tree) if isinstance(X, jax.Array))
        for mesh in (jax.typeof(X).sharding.mesh for X in arrays):
            if not mesh.empty and mesh.are_all_axes_auto:
                context: AbstractContextManager[Any] = jax.sharding.use_abstract_mesh(mesh)
                return context
    return contextlib.nullcontext()


def device_count() -> int:
    """How many devices XLA may share an array between."""
    mesh = jax.sharding.get_abstract_mesh()
    return math.prod(mesh.shape[axis] for axis in mesh.auto_axes)


def largest(values: Array, count: int) -> Array:
    """XLA gathers the input of `top_k`, but not of a sort. Each device sorts its own part first."""
    if device_count() == 1:
        # If a later slice is merged into it, XLA sorts all the values instead.
        return _barrier(lax.top_k(values, count)[1])
    *batch, n = values.shape
    parts = math.gcd(n, device_count())
    places = jnp.broadcast_to(jnp.arange(n), values.shape)
    for shape in ((parts, n // parts), (1, parts * min(count, n // parts))):
        negated, places = lax.sort_key_val(
            -values.reshape(*batch, *shape), places.reshape(*batch, *shape)
        )
        values, places = -negated[..., :count], places[..., :count]
    return places[..., 0, :]


def item_by_item(function: Callable[[Array], Any], X: Array) -> Any:
    """`function` of each matrix in turn. Devices that can share the batch each take their own."""
    count, batch, shape = device_count(), X.shape[:-2], X.shape[-2:]
    if count == 1 or batch[0] % count:
        results = lax.map(function, X.reshape(-1, *shape))
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), results)
    spec = _SPEC(jax.sharding.get_abstract_mesh().auto_axes)

    def one_each(items: Array) -> Any:
        return _constrain(function(_constrain(items, spec)), spec)

    results = lax.map(one_each, X.reshape(count, -1, *shape).swapaxes(0, 1))
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(*batch, *x.shape[2:]), results)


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

"""`jax.numpy`, with small reductions that compile quickly on the CPU.

XLA splits a small reduction along more than 32 entries into up to four kernels, and compiles each.
It leaves a reduction of two arrays whole, so these functions give it a second one.
"""

import functools
import math
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.lib.array_utils import normalize_axis_tuple

from gpucur.backends.control import Array
from gpucur.backends.jax_sharding import device_count

_NOT_SPLIT = 32
#: From this many entries XLA calls a library, and compiles nothing.
_LIBRARY_FROM = 4096
#: Up to this many terms, a sum in sequence loses no digits that matter.
_SHORT_SUM = 128


def _in_one_kernel(usual: Any, combine: Any, start: Any, dtypes: str, most: int) -> Any:
    """`usual`, in one kernel for these `dtypes` if a result has at `most` so many terms."""

    @functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
    def whole(X: Array, axes: tuple[int, ...]) -> Array:
        neutral = np.asarray(start, X.dtype)
        arrays = [X, jnp.full_like(X, neutral)]
        return combine(*lax.reduce(arrays, [neutral] * 2, lambda *x: list(map(combine, *x)), axes))

    @whole.defjvp
    def derivative(axes: tuple[int, ...], primals: Any, tangents: Any) -> Any:
        return whole(*primals, axes), jax.jvp(lambda X: usual(X, axes), primals, tangents)[1]

    traced_once: Callable[..., Array] = jax.jit(whole, static_argnums=1)

    def reduce(X: Array, axis: Any = None, keepdims: bool = False, **options: Any) -> Array:
        if not options and _is_small(X) and X.dtype.char in dtypes:
            axes = normalize_axis_tuple(range(X.ndim) if axis is None else axis, X.ndim)
            sizes = [X.shape[i] for i in axes]
            if max(sizes, default=0) > _NOT_SPLIT and math.prod(sizes) <= most:
                result = traced_once(X, axes)
                return lax.expand_dims(result, axes) if keepdims else result
        return usual(X, axis=axis, keepdims=keepdims, **options)

    return reduce


def _cumulative_sum(X: Array, axis: Any = None, **options: Any) -> Array:
    """A short one as a masked sum, in one kernel in place of four."""
    if (
        options
        or axis != -1
        or not _is_small(X)
        or X.size * X.shape[-1] >= _LIBRARY_FROM
        or X.dtype.kind != "f"
    ):
        return jnp.cumulative_sum(X, axis=axis, **options)
    before = np.tri(X.shape[-1], dtype=bool)
    terms = lax.select(*jnp.broadcast_arrays(before, X[..., None, :], np.zeros((), X.dtype)))
    return NAMESPACE.sum(terms, axis=-1)


def _is_small(X: Any) -> bool:
    """And part of a program for one CPU."""
    if not isinstance(X, jax.core.Tracer) or jax.default_backend() != "cpu" or device_count() > 1:
        return False
    return isinstance(X.size, int) and 0 < X.size < _LIBRARY_FROM


NAMESPACE = types.SimpleNamespace(**vars(jnp))
NAMESPACE.sum = _in_one_kernel(jnp.sum, lax.add, 0, "fd", _SHORT_SUM)
NAMESPACE.max = _in_one_kernel(jnp.max, lax.max, -math.inf, "fd", _LIBRARY_FROM)
NAMESPACE.min = _in_one_kernel(jnp.min, lax.min, math.inf, "fd", _LIBRARY_FROM)
NAMESPACE.any = _in_one_kernel(jnp.any, lax.bitwise_or, False, "?", _LIBRARY_FROM)
NAMESPACE.all = _in_one_kernel(jnp.all, lax.bitwise_and, True, "?", _LIBRARY_FROM)
NAMESPACE.cumulative_sum = _cumulative_sum

"""The neighbour search on JAX: in trees, if the points are known and in the host's memory."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpucur.backends import Array
from gpucur.backends.jax import BACKEND
from gpucur.fused.nearest import cpu
from gpucur.fused.nearest import nearest as portable


def nearest(points: Array, queries: Array, limits: Array, count: int) -> Any:
    arrays = points, queries, limits
    if BACKEND.on_gpu or any(isinstance(X, jax.core.Tracer) for X in arrays):
        return BACKEND.run(portable.__wrapped__, *arrays, count=count)  # type: ignore[attr-defined]
    found = cpu.nearest(np.asarray(points), np.asarray(queries), np.asarray(limits), count)
    return BACKEND.place(BACKEND.asarray(found, limits.dtype), points)


def indexed(points: Array, limit: Array) -> Any:
    if BACKEND.on_gpu or BACKEND.is_traced((points, limit)):
        return NotImplemented
    on_host = functools.cache(lambda: cpu.indexed(np.asarray(points), np.asarray(limit)))

    def search(queries: Array, count: int) -> Array:
        if BACKEND.is_traced(queries):
            return nearest(points, queries, jnp.broadcast_to(limit, queries.shape[:-1]), count)
        found = on_host()(np.asarray(queries), count)
        return BACKEND.place(BACKEND.asarray(found, limit.dtype), points)

    return search

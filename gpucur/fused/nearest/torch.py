"""The neighbour search on PyTorch: in trees, if the points are in the host's memory."""

from typing import Any

import torch

from gpucur.backends import Array
from gpucur.fused.nearest import cpu
from gpucur.fused.nearest import nearest as portable


def nearest(points: Array, queries: Array, limits: Array, count: int) -> Any:
    if not _is_on_host(points):
        return NotImplemented
    return torch.from_numpy(cpu.nearest(points.numpy(), queries.numpy(), limits.numpy(), count))


def indexed(points: Array, limit: Array) -> Any:
    if not _is_on_host(points):
        return NotImplemented
    on_host = cpu.indexed(points.numpy(), limit.numpy())

    def search(queries: Array, count: int) -> Array:
        if _is_on_host(queries):
            return torch.from_numpy(on_host(queries.numpy(), count))
        return portable(points, queries, limit.expand(queries.shape[:-1]), count)

    return search


def _is_on_host(X: Array) -> bool:
    # Under a transform of `torch.func`, a tensor has no memory of its own to show.
    return X.device.type == "cpu" and not torch._C._functorch.get_interpreter_stack()

"""The neighbour search on PyTorch: in trees, if the points are in the host's memory."""

from typing import Any

import torch

from gpucur.backends import Array
from gpucur.fused.nearest import cpu


def nearest(points: Array, queries: Array, limits: Array, count: int) -> Any:
    # Under a transform of `torch.func`, a tensor has no memory of its own to show.
    if points.device.type != "cpu" or torch._C._functorch.get_interpreter_stack():
        return NotImplemented
    return torch.from_numpy(cpu.nearest(points.numpy(), queries.numpy(), limits.numpy(), count))

"""A kernel's slopes by central differences: in place of hand-written ones, and to check those."""

import functools
import math
from collections.abc import Callable

import numpy as np

from gpucur.backends import Array, backend_of, on_host
from gpucur.fused.inner import mean_point
from gpucur.fused.stationary.formula import Profile, evaluate
from gpucur.kernels.protocol import KernelProtocol

_CHECKED_POINTS = 16


def by_differences(
    G: Array, block: Callable[[dict[str, Array]], Array], values: dict[str, Array]
) -> dict[str, Array]:
    """The slopes of `sum(G * block(changes))` in each of the `values`. Each takes two blocks."""
    backend = backend_of(G)
    xp = backend.xp
    found = {}
    for name, value in values.items():
        size = math.prod(value.shape)
        parts = []
        steps = backend.eps(G.dtype) ** (1 / 3) * xp.where(value == 0, 1.0, xp.abs(value))
        for place in range(size):
            step = xp.where(xp.reshape(backend.arange(size) == place, value.shape), steps, 0.0)
            parts.append(xp.sum(G * (block({name: value + step}) - block({name: value - step}))))
        found[name] = xp.reshape(xp.stack(parts), value.shape) / (2 * steps)
    return found


def require_true_slopes(kernel: KernelProtocol, P: Array) -> None:
    """Of each part of a bound kernel that a user wrote, on a few of the points."""
    backend = backend_of(P)
    for node in kernel.nodes():
        if not (node.is_built_in or backend.is_traced((node, P))):
            _require_of_node(
                *backend.constant((node, P[..., : min(_CHECKED_POINTS, P.shape[-2]), :]))
            )


def _require_of_node(node: KernelProtocol, P: Array) -> None:
    backend = backend_of(P)
    centre = mean_point(P)
    xp = backend.xp
    block = node.block(P, P, centre)
    G = xp.ones_like(block) + backend.cast(backend.arange(P.shape[-2]) % 3, block.dtype)
    values = {name: own.value for name, own in node.declared().items()}
    claimed = node.slopes(G, P, P, centre)
    measured = by_differences(G, lambda new: node.with_values(new).block(P, P, centre), values)
    noise = 100 * backend.eps(block.dtype) ** (2 / 3) * float(xp.sum(xp.abs(G * block)))
    for name, value in values.items():
        found, right = (on_host(x * value) for x in (claimed.get(name, 0), measured[name]))
        if not np.allclose(found, right, rtol=0.01, atol=noise):
            raise _wrong(type(node).__name__, name)


@functools.cache
def require_true_profile(profile: Profile, kind: str) -> None:
    S = np.array([0.1, 0.5, 2.0])
    shape = np.array(1.3)
    step = 1e-6
    for name, slope, (along, across) in (
        ("distance", profile.slope, (step, 0)),
        ("shape", profile.shape_slope, (0, step)),
    ):
        above = evaluate(profile.value, -(S + along), shape + across)
        below = evaluate(profile.value, -(S - along), shape - across)
        claimed = 0.0 if slope is None else evaluate(slope, -S, shape)
        if not np.allclose(claimed, (above - below) / (2 * step), rtol=1e-4, atol=1e-8):
            raise _wrong(kind, f"the {name}")


def _wrong(kind: str, name: str) -> ValueError:
    return ValueError(
        f"The slope of the kernel {kind} in {name} does not agree with its values. Correct it, or "
        "derive the kernel from gpucur.kernels.Custom, which needs no slopes."
    )

"""A kernel's parameters, the noise and the mean, as one vector for the optimiser."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpucur.backends import on_host
from gpucur.kernels import Kernel
from gpucur.kernels.base import Combination
from gpucur.kernels.single import Single
from gpucur.kernels.values import own_value
from gpucur.models.tuning.sample import Sample

#: The logarithm of a parameter stays within this of its start; that of a period, within the second.
_REACH, PERIOD_REACH = 14.0, 0.45
#: Length scales that are learned for each feature differ from each other by about this, in their
#: logarithms, unless the data say otherwise.
_SCATTER = 2.5


def named_nodes(kernel: Kernel, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each part, with what the names of its parameters begin with."""
    yield prefix, kernel
    for place, term in enumerate(kernel.terms if isinstance(kernel, Combination) else ()):
        yield from named_nodes(term, f"{prefix}{place}.")


def continuous_values(kernel: Kernel) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for prefix, node in named_nodes(kernel):
        own = node._amplitude_entry | (node._values if isinstance(node, Single) else {})
        found |= {prefix + name: value for name, value in own.items()}
    return found


def with_values(kernel: Kernel, values: dict[str, Any], prefix: str = "") -> Kernel:
    """Like `replace`, but with no check, and the kernel stays bound."""
    own = kernel._amplitude_entry | (kernel._values if isinstance(kernel, Single) else {})
    changes = {name: values[prefix + name] for name in own if prefix + name in values}
    if isinstance(kernel, Combination):
        changes["terms"] = tuple(
            with_values(k, values, f"{prefix}{i}.") for i, k in enumerate(kernel.terms)
        )
    return kernel._with(**changes)


@dataclass(frozen=True)
class Space:
    """A point holds the logarithm of each free value over its first guess, times its `stretch`.

    The noise counts as a parameter named "shift". The mean of each target comes last.
    """

    guess: Kernel
    #: On the host. Those that are free have a part of the vector.
    values: dict[str, Any]
    parts: dict[str, slice]
    stretch: Any
    #: The parts that hold a length scale for each feature, and that were left out.
    scattered: list[slice]

    @staticmethod
    def of(guess: Kernel, sample: Sample, fixed: Iterable[str], has_shift: bool) -> "Space":
        values = {name: np.array(on_host(x), float) for name, x in continuous_values(guess).items()}
        values["shift"] = np.array(1.0 if has_shift else sample.variance / 4)
        kept = _fixed_names(fixed, guess, values, has_shift)
        known = continuous_values(sample.K.bound)
        for name in kept - {"shift"}:
            values[name] = np.array(on_host(known[name]) if name in known else 1.0, float)
        parts, stretch, scattered = {}, list[float](), []
        for name, value in values.items():
            if name not in kept and (value > 0).all():
                parts[name] = slice(len(stretch), len(stretch) + value.size)
                stretch += [1.0] * value.size
        for prefix, node in named_nodes(guess):
            if (part := parts.get(f"{prefix}period")) is not None:
                # The likelihood changes when the last period moves by a share of itself.
                cycles = column_spans(node, sample) / values[f"{prefix}period"]
                stretch[part] = np.maximum(
                    cycles if part.stop - part.start > 1 else cycles.max(keepdims=True), 1
                )
            if getattr(node, "_is_default", False) and f"{prefix}length_scale" in parts:
                scattered.append(parts[f"{prefix}length_scale"])
        return Space(
            guess, values, parts, np.array([*stretch, *[1.0] * sample.y.shape[-1]]), scattered
        )

    @property
    def start(self) -> Any:
        return np.zeros(len(self.stretch))

    @property
    def amplitudes(self) -> tuple[str, ...]:
        return tuple(name for name in self.values if name.endswith(("amplitude", "value")))

    def at(self, point: Any) -> dict[str, Any]:
        """The values; and under "mean", the means."""
        factors, used = (
            np.exp(point / self.stretch),
            max((part.stop for part in self.parts.values()), default=0),
        )
        free = {
            name: self.values[name] * factors[part].reshape(self.values[name].shape)
            for name, part in self.parts.items()
        }
        return self.values | free | {"mean": point[used:]}

    def kernel(self, point: Any) -> Kernel:
        """With floats and NumPy arrays."""
        return with_values(
            self.guess, {name: own_value(x, name, False) for name, x in self.at(point).items()}
        )

    def slope(self, point: Any, gradient: dict[str, Any]) -> Any:
        """In the point's entries, from that in the values."""
        values = self.at(point)
        by_logs = [np.ravel(gradient[name] * values[name]) for name in self.parts]
        return np.concatenate([*by_logs, gradient["mean"]]) / self.stretch

    def penalty(self, point: Any) -> tuple[float, Any]:
        """A weak prior, which keeps few points from switching features on and off by chance."""
        slope = np.zeros_like(point)
        for part in self.scattered:
            slope[part] = (point[part] - point[part].mean()) / _SCATTER**2
        return float(slope @ slope) * _SCATTER**2 / 2, slope

    def bounds(self, point: Any) -> Any:
        reach = np.full(len(point), _REACH)
        for name, part in self.parts.items():
            reach[part] = (
                PERIOD_REACH
                if name.endswith("period")
                else 2 * _REACH
                if name == "shift"
                else _REACH
            )
        return np.c_[
            np.minimum(point, 0) - reach * self.stretch, np.maximum(point, 0) + reach * self.stretch
        ]

    def move(self, point: Any, ending: str | tuple[str, ...], factor: float) -> Any:
        """`point`, with the free values whose names have such an ending multiplied by `factor`."""
        moved = point.copy()
        for name, part in self.parts.items():
            moved[part] += np.log(factor) * self.stretch[part] * name.endswith(ending)
        return moved


def column_spans(node: Single, sample: Sample) -> Any:
    (X,), xp = node._select(sample.K.down.array), sample.K.backend.xp
    return np.asarray(on_host(xp.max(X, axis=0) - xp.min(X, axis=0)), float)


def _fixed_names(
    fixed: Iterable[str], kernel: Kernel, values: dict[str, Any], has_shift: bool
) -> set[str]:
    kept, others = (
        set[str](),
        {name.rpartition(".")[2] for name in kernel.parameters} | set(kernel.parameters),
    )
    for word in [fixed] if isinstance(fixed, str) else fixed:
        found = {name for name in values if word in (name, name.rpartition(".")[2])}
        if not found and word not in (*others, "amplitude"):
            raise ValueError(
                f"fixed holds {word!r}, which is no parameter. Pass some of {list(values)}."
            )
        kept |= found
    if "shift" in kept and not has_shift:
        raise ValueError("fixed holds 'shift', but none was given. Pass the shift to keep.")
    return kept

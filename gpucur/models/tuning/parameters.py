"""A kernel's parameters and the noise, as one vector for the optimiser."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpucur.kernels import Kernel
from gpucur.kernels.parameters import Parameter
from gpucur.kernels.values import own_value
from gpucur.models.tuning.guess import first_guess, overall_amplitudes
from gpucur.models.tuning.sample import Sample, to_array
from gpucur.models.tuning.spreads import columns_of, on_host_in_double

#: The logarithm of a parameter stays within this of its start; that of a period, within the second.
_REACH, PERIOD_REACH = 20.0, 0.45
#: Length scales that are learned for each feature differ from each other by about this, in their
#: logarithms, unless the data say otherwise.
_SCATTER = 2.5


class Limits(NamedTuple):
    """What the user asks of the search. The noise counts as a parameter named "shift"."""

    fixed: Iterable[str] = ()
    bounds: Mapping[str, Any] | None = None
    #: What the sample's shifts are multiplied by at the start; None if the user gave none.
    shift: float | None = None


@dataclass(frozen=True)
class Space:
    """A point holds the logarithm of each free value over its first guess, times its `stretch`."""

    guess: Kernel
    #: With their values on the host. Those that are free have a part of the vector.
    declared: dict[str, Parameter]
    parts: dict[str, slice]
    stretch: Any
    #: For each entry, the least and the most that the user allows.
    allowed: Any
    #: The parameters that together scale the kernel and the noise, as far as they are free.
    overall: list[str]
    #: Whether they do so exactly, and without bounds. Their best size then has a closed form.
    is_scalable: bool

    @staticmethod
    def of(kernel: Kernel, sample: Sample, limits: Limits) -> "Space":
        guess = first_guess(kernel, sample)
        shift = sample.variance / sample.shift / 10 if limits.shift is None else limits.shift
        declared = guess.declared() | {"shift": Parameter("amplitude", value=np.array(shift))}
        kept = {name for word in limits.fixed for name in _named(word, declared, kernel, "fixed")}
        if "shift" in kept and limits.shift is None:
            raise ValueError("fixed holds 'shift', but none was given. Pass the shift to keep.")
        given = {name: own.value for name, own in kernel.declared().items()}
        parts = {}
        stretch = list[float]()
        for name, own in declared.items():
            value = given.get(name, np.array(1.0)) if name in kept - {"shift"} else own.value
            declared[name] = own = own._replace(value=on_host_in_double(value))
            if name not in kept and (own.value > 0).all():
                parts[name] = slice(len(stretch), len(stretch) + own.value.size)
                stretch.extend(_stretch(own, sample))
        allowed = _allowed(limits.bounds or {}, declared, kernel, parts, len(stretch))
        overall = overall_amplitudes(guess, set(parts))
        exact = overall is not None and "shift" in parts
        names = [*(overall or ()), *parts.keys() & {"shift"}]
        exact = exact and all(np.isinf(allowed[parts[name]]).all() for name in names)
        return Space(
            guess,
            declared,
            parts,
            np.array(stretch),
            allowed * np.array(stretch)[:, None],
            names,
            exact,
        )

    @property
    def start(self) -> Any:
        return self.within(np.zeros(len(self.stretch)))

    def free(self, role: str) -> dict[str, Parameter]:
        return {
            name: self.declared[name] for name in self.parts if self.declared[name].role == role
        }

    def at(self, point: Any) -> dict[str, Any]:
        factors = np.exp(point / self.stretch)
        values = {}
        for name, own in self.declared.items():
            part = self.parts.get(name)
            values[name] = (
                own.value if part is None else own.value * factors[part].reshape(own.value.shape)
            )
        return values

    def moved(self, point: Any, values: Mapping[str, Any]) -> Any:
        """`point`, with those of these `values` that are free."""
        point = point.copy()
        for name in values.keys() & self.parts.keys():
            part = self.parts[name]
            point[part] = (
                np.log(np.ravel(values[name] / self.declared[name].value)) * self.stretch[part]
            )
        return self.within(point)

    def scaled(self, point: Any, names: Iterable[str], factor: float) -> Any:
        values = self.at(point)
        return self.moved(point, {name: factor * values[name] for name in names})

    def within(self, point: Any) -> Any:
        return np.clip(point, *self.allowed.T)

    def bound_kernel(self, point: Any, sample: Sample) -> Kernel:
        return self.guess.with_values(
            {name: to_array(sample.K, x) for name, x in self.at(point).items()}
        )

    def plain_kernel(self, point: Any) -> Kernel:
        """With floats and NumPy arrays."""
        values = self.at(point)
        return self.guess.with_values(
            {name: own_value(x, name, False) for name, x in values.items()}
        )

    def slope(self, point: Any, gradient: dict[str, Any]) -> Any:
        """In the point's entries, from that in the values."""
        values = self.at(point)
        by_logs = [np.ravel(gradient[name] * values[name]) for name in self.parts]
        return np.concatenate([[], *by_logs]) / self.stretch

    def penalty(self, point: Any) -> tuple[float, Any]:
        """A weak prior, which keeps few points from switching features on and off by chance."""
        slope = np.zeros_like(point)
        for name, part in self.parts.items():
            if self.declared[name].is_default:
                slope[part] = (point[part] - point[part].mean()) / _SCATTER**2
        return float(slope @ slope) * _SCATTER**2 / 2, slope

    def bounds(self, point: Any) -> Any:
        """For a search from `point`."""
        reach = np.full(len(point), _REACH)
        for name in self.free("period"):
            reach[self.parts[name]] = PERIOD_REACH
        reach *= self.stretch
        return np.c_[
            self.within(np.minimum(point, 0) - reach), self.within(np.maximum(point, 0) + reach)
        ]


def _stretch(own: Parameter, sample: Sample) -> Any:
    """The likelihood changes when the last period moves by a share of itself."""
    if own.role != "period":
        return np.ones(own.value.size)
    cycles = np.ptp(on_host_in_double(columns_of(own, sample)), axis=0) / own.value
    return np.maximum(cycles if own.value.size > 1 else cycles.max(keepdims=True), 1)


def _named(word: str, declared: dict[str, Parameter], kernel: Kernel, argument: str) -> set[str]:
    """A name without a term's place stands for that of every term."""
    found = {name for name, own in declared.items() if word in (name, name.removeprefix(own.term))}
    others = {part for name in kernel.parameters for part in (name, name.rpartition(".")[2])}
    if not found and (argument != "fixed" or word not in (*others, "amplitude")):
        raise ValueError(
            f"{argument} holds {word!r}, which is no parameter. Pass some of {list(declared)}."
        )
    return found


def _allowed(
    bounds: Mapping[str, Any],
    declared: dict[str, Parameter],
    kernel: Kernel,
    parts: dict[str, slice],
    size: int,
) -> Any:
    """For each entry of a point, before it is stretched."""
    if not isinstance(bounds, Mapping):
        raise TypeError(f"bounds is {bounds!r}. Pass a dict of names and pairs (low, high).")
    allowed = np.tile([-np.inf, np.inf], (size, 1))
    for word, given in bounds.items():
        for name in _named(word, declared, kernel, "bounds") & parts.keys():
            value = declared[name].value.reshape(-1, 1)
            pairs = np.atleast_2d(np.asarray(given, float))
            if (
                pairs.shape not in ((1, 2), (len(value), 2))
                or not ((pairs[:, 0] >= 0) & (pairs[:, 0] <= pairs[:, 1]) & (pairs[:, 1] > 0)).all()
            ):
                raise ValueError(
                    f"The bounds of {word!r} are {given!r}. Pass a pair (low, high) with "
                    "0 <= low <= high, or one pair for each feature."
                )
            with np.errstate(divide="ignore"):
                allowed[parts[name]] = np.log(pairs / value)
    return allowed

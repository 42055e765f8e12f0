"""The targets and shifts of a regression, checked."""

import math
from typing import Any, NamedTuple

from gpucur.backends import Array, Backend, backend_of
from gpucur.fused import as_divisor, at_least, at_most, promote, scaled_norms
from gpucur.inputs.conversion import fetch, fetch_to_host, working_dtype
from gpucur.inputs.labels import labels_of, match_labels, unwrap
from gpucur.inputs.operands import as_shifts, to_backend
from gpucur.kernels.protocol import both
from gpucur.matrices import require_finite
from gpucur.selection.landmarks.supervised import Targets


class Data(NamedTuple):
    #: Shape (..., n, p), and zero for a point that does not count.
    y: Array
    #: Finite. Shape (..., n), or with 1 for any axis.
    shifts: Array
    #: Which points count: they are no padding, and have a finite shift. None if all.
    present: Array

    @staticmethod
    def of(y: Array, shift: Array, present: Array | None) -> "Data":
        """From `as_targets` and `as_shifts`. If `y` is traced, a bad value spreads as NaN."""
        data, size = backend_of(y).run(_tidy, y, shift, present)
        require_finite(size, "y")
        return data

    @property
    def least(self) -> Array:
        """The smallest shift, with an axis of length one. The others count relative to it."""
        backend = backend_of(self.shifts)
        return backend.constant(backend.xp.min(self.shifts, axis=-1, keepdims=True))

    @property
    def weights(self) -> Array | None:
        """How much each point counts, at most 1; None if all count alike."""
        if self.present is None:
            return None
        return backend_of(self.y).xp.where(self.present, self.least / self.shifts, 0.0)

    def for_each_point(self) -> "Data":
        """With a shift and a flag for each."""
        shifts = backend_of(self.y).xp.broadcast_to(self.shifts, self.y.shape[:-1])
        return Data(self.y, shifts, shifts == shifts if self.present is None else self.present)

    def take(self, places: Array) -> "Data":
        backend = backend_of(self.y)
        y, shifts, present = self.for_each_point()
        return Data(
            backend.take_rows(y, places),
            backend.take(shifts, places),
            backend.take(present, places),
        )

    def extend(self, more: "Data") -> "Data":
        xp = backend_of(self.y).xp
        old = self.for_each_point()
        new = more.for_each_point()
        return Data(
            xp.concat(promote(old.y, new.y), axis=-2),
            xp.concat([old.shifts, new.shifts], axis=-1),
            xp.concat([old.present, new.present], axis=-1),
        )

    def arrays(self) -> dict[str, Array | None]:
        """For a file."""
        return {"y": self.y, "shifts": self.for_each_point().shifts, "counted": self.present}

    def total(self, values: Array) -> Array:
        """The sum of `values` over the points that count. They may have one value for all."""
        xp = backend_of(values).xp
        if self.present is None:
            return self.y.shape[-2] * xp.mean(values, axis=-1)
        return xp.sum(xp.where(self.present, values, 0.0), axis=-1)

    def resolvable(self, diagonal: Array) -> "Data":
        """With no point's signal-to-noise ratio beyond both `1 / eps` and 100 times the usual one.

        The rounding errors of such a point would drown the others in the sums. Its shift is raised
        by less than the rounding error of its own diagonal entry.
        """
        backend = backend_of(self.shifts)
        xp = backend.xp
        signal = both(diagonal > 0, self.present)
        own, shifts = backend.constant((xp.where(signal, diagonal, 1.0), self.shifts))
        logs = xp.where(signal, xp.log(own) - xp.log(shifts), 0.0)
        count = xp.sum(backend.cast(signal, logs.dtype), axis=-1, keepdims=True)
        usual = xp.sum(logs, axis=-1, keepdims=True) / as_divisor(count)
        most = at_least(usual + math.log(100), -math.log(backend.eps(logs.dtype)))

        def raise_shifts() -> Data:
            shifts = xp.where(logs > most, own * xp.exp(-most), self.shifts)
            return Data(self.y, shifts, logs == logs if self.present is None else self.present)

        return backend.shortcut(lambda: xp.all(logs <= most), lambda: self, raise_shifts)

    def standardise(self, centre: bool) -> tuple["Data", Array, Array]:
        """With targets whose squares stay in range; and the unit and offset of each, as a row."""
        backend = backend_of(self.y)
        y = self.y
        weights = self.weights
        xp = backend.xp
        fixed = backend.constant(self.y)
        offset = xp.zeros_like(fixed[..., :1, :])
        if centre:
            shares = (
                xp.ones_like(fixed[..., :1])
                if weights is None
                else backend.constant(weights)[..., None]
            )
            offset = xp.sum(
                fixed * (shares / as_divisor(xp.sum(shares, axis=-2, keepdims=True))),
                axis=-2,
                keepdims=True,
            )
            y = (
                y - offset
                if self.present is None
                else xp.where(self.present[..., None], y - offset, 0.0)
            )
        unit = xp.max(xp.abs(backend.constant(y)), axis=-2, keepdims=True)
        unit = xp.where(unit > 0, unit, as_divisor(xp.max(unit, axis=-1, keepdims=True)))
        return self._replace(y=y / unit), unit, offset


def selection_targets(data: Data, diagonal: Array, *, centre: bool) -> Targets:
    """What the choice of landmarks is told."""
    xp = backend_of(diagonal).xp
    importance = None
    if data.present is not None:
        signal = xp.mean(diagonal, axis=-1, keepdims=True)
        ratios = xp.where(data.present, at_most(signal / data.shifts, 1.0), 0.0)
        importance = ratios / as_divisor(xp.max(ratios, axis=-1, keepdims=True))
    data, unit, _ = data.resolvable(diagonal).standardise(centre)
    y = data.y * (unit / xp.max(unit, axis=-1, keepdims=True))  # They count by their own sizes.
    return Targets(y.mT, data.weights, data.least, importance)


def as_targets(
    y: Any, backend: Backend, shape: tuple[int, ...], dtype: Any, labels: Any
) -> tuple[Array, bool]:
    """In shape (*shape, p), and complex or of this `dtype`; and whether `y` had no axis for p."""
    axes = len(labels_of(y))
    y = match_labels(y, -1 if axes in (1, len(shape)) else -2, labels, "y")
    y = to_backend(fetch(unwrap(y)), backend, "y")
    vector = tuple(y.shape) in (shape, shape[-1:])
    if not vector and (tuple(y.shape[:-1]) not in (shape, shape[-1:]) or not y.shape[-1]):
        raise ValueError(
            f"y has shape {tuple(y.shape)}. Pass one value for each point, in shape {shape}, or "
            f"several targets in shape ({', '.join(map(str, shape))}, p)."
        )
    xp = backend.xp
    if backend.is_complex(working_dtype(y, "y")):
        dtype = xp.result_type(dtype, xp.complex64)
    y = backend.cast(y[..., None] if vector else y, dtype)
    return xp.broadcast_to(y, (*shape, y.shape[-1])), vector


def as_observations(
    y: Any,
    shift: Any,
    like: Array,
    shape: tuple[int, ...],
    labels: Any,
    present: Array,
    distributed: bool = False,
) -> tuple[Data, Array, bool]:
    """The data, the shift as a model shows it, and whether `y` is a vector.

    `like` has the kernel's dtype. Points that are on a cluster take targets from any device.
    """
    backend = backend_of(like)
    y = fetch_to_host(y) if distributed else y
    targets, vector = as_targets(y, backend, shape, like.dtype, labels)
    shift = as_shifts(fetch(shift), like, shape, labels, present)
    return Data.of(targets, shift, present), backend.copy(shift), vector


def _tidy(y: Array, shift: Array, present: Array | None) -> tuple[Data, Array]:
    backend = backend_of(y)
    xp = backend.xp
    shifts = backend.xp.reshape(shift, (1,) * (y.ndim - 1 - shift.ndim) + tuple(shift.shape))
    if shifts.shape[-1] > 1:
        counts = shifts != math.inf
        present = xp.broadcast_to(both(present, counts), y.shape[:-1])
        shifts = xp.where(counts, shifts, backend.constant(xp.min(shifts, axis=-1, keepdims=True)))
    y = y if present is None else xp.where(present[..., None], y, 0.0)
    size = scaled_norms(
        xp.reshape(backend.constant(y), (*y.shape[:-2], math.prod(y.shape[-2:]))), -1
    )
    return Data(y, shifts, present), size

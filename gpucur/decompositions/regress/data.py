"""The targets and shifts of a regression, checked."""

import math
from typing import Any, NamedTuple

from gpucur.backends import Array, Backend, backend_of
from gpucur.fused import as_divisor, at_least, scaled_norms
from gpucur.inputs.conversion import fetched, working_dtype
from gpucur.inputs.labels import labels_of, matched
from gpucur.inputs.operands import as_shifts, beside, beside_cluster
from gpucur.matrices import require_finite


class Data(NamedTuple):
    #: Shape (..., n, p), and zero for padding. It may be a Dask array.
    y: Array
    #: Shape (..., n), or with 1 for any axis.
    shifts: Array
    #: Which points are no padding; None if all.
    present: Array | None
    #: What each target was divided by, so that its squares stay in range; shape (..., 1, p).
    unit: Array | None = None

    @property
    def least(self) -> Array:
        """The smallest shift, with an axis of length one. The others count relative to it."""
        backend = backend_of(self.shifts)
        return backend.constant(backend.xp.min(self.shifts, axis=-1, keepdims=True))

    @property
    def weights(self) -> Array:
        """How much each point counts: at most 1, and one number if all count alike."""
        weights = self.least / self.shifts
        return (
            weights
            if self.present is None
            else backend_of(weights).xp.where(self.present, weights, 0.0)
        )

    def part(self, indices: Array) -> "Data":
        backend = backend_of(indices)
        shifts = self.shifts
        if shifts.shape[-1] > 1:
            shifts = backend.take(backend.xp.broadcast_to(shifts, self.y.shape[:-1]), indices)
        present = None if self.present is None else backend.take(self.present, indices)
        return Data(backend.take_rows(self.y, indices), shifts, present, self.unit)

    def resolvable(self, diagonal: Array) -> "Data":
        """With no point's signal-to-noise ratio beyond both `1 / eps` and 100 times the usual one.

        The rounding errors of such a point would drown the others in the sums. Its shift is raised
        by less than the rounding error of its own diagonal entry.
        """
        backend = backend_of(self.shifts)
        xp, signal = backend.xp, diagonal > 0
        own, shifts = backend.constant((xp.where(signal, diagonal, 1.0), self.shifts))
        logs = xp.where(signal, xp.log(own) - xp.log(shifts), 0.0)
        count = xp.sum(backend.cast(signal, logs.dtype), axis=-1, keepdims=True)
        usual = xp.sum(logs, axis=-1, keepdims=True) / as_divisor(count)
        most = at_least(usual + math.log(100), -math.log(backend.eps(logs.dtype)))

        def raised() -> Data:
            return self._replace(shifts=xp.where(logs > most, own * xp.exp(-most), self.shifts))

        return backend.shortcut(lambda: xp.all(logs <= most), lambda: self, raised)

    def restored(self, X: Array) -> Array:
        """What is linear in the targets, on their own scale."""
        return X if self.unit is None else X * self.unit


def checked_data(
    K: Any, backend: Backend, y: Any, shift: Any, present: Array, lazy: bool
) -> tuple[Data, bool]:
    """Also whether `y` is a vector. `K` is a matrix or a result. If `lazy`, `y` may be on Dask."""
    shape, labels = K.shape[:-1], (getattr(K, "frame", None) or K._frame).rows.labels
    batched = len(labels_of(y)) == len(shape)
    y = matched(y, -1 if batched or len(labels_of(y)) == 1 else -2, labels, "y")
    y, remote = beside_cluster(y, backend, "y") if lazy else (beside(y, backend, "y"), False)
    vector = tuple(y.shape) in (shape, shape[-1:])
    if not vector and (tuple(y.shape[:-1]) not in (shape, shape[-1:]) or not y.shape[-1]):
        raise ValueError(
            f"y has shape {tuple(y.shape)}. Pass one value for each point, in shape {shape}, or "
            f"several targets in shape ({', '.join(map(str, shape))}, p)."
        )
    y = y[..., None] if vector else y
    xp, like = backend.xp, backend.zeros((), K.dtype)
    dtype = xp.result_type(K.dtype, xp.complex64) if "complex" in str(y.dtype) else K.dtype
    shifts = as_shifts(fetched(shift) if lazy else shift, like, shape, labels, present)
    if remote:
        return Data(y.astype(dtype), shifts, present), vector
    working_dtype(y, "y")
    y = xp.broadcast_to(backend.cast(y, dtype), (*shape, y.shape[-1]))
    y = checked_targets(y, present)
    unit = xp.max(xp.abs(backend.constant(y)), axis=-2, keepdims=True)
    unit = xp.where(unit > 0, unit, as_divisor(xp.max(unit, axis=-1, keepdims=True)))
    return Data(y / unit, shifts, present, unit), vector


def checked_targets(y: Array, present: Array) -> Array:
    """With zeros for padding. If it is traced, a bad value is left to spread as NaN."""
    xp = backend_of(y).xp
    y = y if present is None else xp.where(present[..., None], y, 0.0)
    fixed = xp.reshape(backend_of(y).constant(y), (*y.shape[:-2], math.prod(y.shape[-2:])))
    require_finite(scaled_norms(fixed, -1), "y")
    return y

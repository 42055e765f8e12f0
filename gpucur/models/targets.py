"""What a model remembers of its targets, and whether its precision can hold them."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpucur.backends import Array, Backend, PyTree, backend_of, is_array, on_host, static
from gpucur.fused import scaled_norms
from gpucur.inputs.conversion import as_array, fetch
from gpucur.inputs.labels import labels_of, match_labels, unwrap
from gpucur.matrices.frame import Axis
from gpucur.models.data import Data

#: Rounding harms targets if it is above these shares of their deviation, and of their noise's.
_OF_SIGNAL, _OF_NOISE = 1e-3, 0.1
_PROBES = 256


@dataclass(frozen=True, eq=False)
class Record(PyTree):
    #: For each target, a sum that tells other values, or another order. None from an older file.
    checksum: Array | None
    #: How many points there were, and whether y had no axis for targets.
    size: int = static()
    vector: bool = static()
    names: Axis = static(default=Axis())

    @staticmethod
    def of(y: Any, data: Data, vector: bool) -> "Record":
        """`y` is as the user gave it."""
        labels = labels_of(y)
        names = Axis(labels=labels[-1] if labels and not vector else None)
        return Record(checksum_of(data.y, 0), data.y.shape[-2], vector, names)

    def in_order(self, y: Any) -> Any:
        """A user's table of targets, with its columns in the order of the fit's."""
        return match_labels(y, -1, self.names.labels, "y") if len(labels_of(y)) > 1 else y

    def extend(self, added: Data) -> "Record":
        size = self.size + added.y.shape[-2]
        if self.checksum is None:
            return replace(self, size=size)
        return replace(self, checksum=self.checksum + checksum_of(added.y, self.size), size=size)

    def agrees(self, y: Array, eps: float) -> Array:
        """For each batch item, whether these are the targets of the fit, to this precision."""
        if self.checksum is None:
            return True
        backend = backend_of(y)
        gaps = backend.xp.abs(checksum_of(y, 0) - self.checksum)
        return backend.xp.all(gaps <= 30 * eps * scaled_norms(backend.constant(y), -2), axis=-1)


def checksum_of(y: Array, start: int) -> Array:
    """For targets from the point `start` on."""
    backend = backend_of(y)
    return backend.run(_checksum, backend.constant(y), start % 2**16)


def _checksum(y: Array, start: Array) -> Array:
    backend = backend_of(y)
    turns = (backend.arange(y.shape[-2]) + start) % 2**16
    weights = backend.cast((turns * 25033 + 12345) % 2**16, backend.real_dtype(y.dtype)) / 2**16
    # None is near zero, so that every point counts.
    weights = backend.xp.where(weights < 0.5, weights - 1, weights)[:, None]
    return backend.xp.sum(weights * y, axis=-2)


def loses_digits(y: Any, shift: Any, backend: Backend, dtype: Any, n: int) -> bool:
    """Whether a user's targets lie so far from zero that `dtype` cannot hold their differences."""
    if backend.item_bytes(dtype) > 4 or backend.is_traced((y, shift)):
        return False
    y = as_array(fetch(unwrap(y)), "y", missing=True)
    if not y.ndim or not any(kind in str(y.dtype) for kind in ("float64", "int32", "int64")):
        return False
    y = np.asarray(on_host(backend_of(y).constant(y)), float)
    y = y.mT if y.shape[-2:-1] == (n,) else y
    y = y[..., :: n // _PROBES + 1]
    y = np.nan_to_num(np.where(np.isfinite(y), y, np.fmax.reduce(y, axis=-1, keepdims=True)))
    error = np.median(abs(y.astype(np.float32) - y), axis=-1)
    deviation = np.median(abs(y - np.median(y, axis=-1, keepdims=True)), axis=-1)
    harms = error > _OF_SIGNAL * deviation
    if not harms.any():
        return False
    shift = fetch(unwrap(shift))
    least = np.min(on_host(backend_of(shift).constant(shift)) if is_array(shift) else shift)
    return bool((harms & (error**2 > _OF_NOISE**2 * least)).any())


def warn_of_lost_digits() -> None:
    warnings.warn(
        "y lies so far from zero that single precision rounds away its differences. Subtract its "
        "mean first, or use double precision (in JAX, set jax_enable_x64).",
        RuntimeWarning,
        stacklevel=7,
    )

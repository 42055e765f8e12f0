"""Random numbers that never touch global state."""

import numbers
import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np


class Random(ABC):
    """A stream of real random arrays on one device. Every draw advances it."""

    @abstractmethod
    def normal(self, shape: tuple[int, ...], dtype: Any) -> Any:
        """Standard normal entries."""

    @abstractmethod
    def uniform(self, shape: tuple[int, ...], dtype: Any) -> Any:
        """Entries uniform on [0, 1)."""

    def branch(self, step: Any) -> "Random":
        """The stream to draw from inside step `step` of a back-end loop."""
        return self


@dataclass
class HostRandom(Random):
    """Draws with a NumPy generator and copies to the device."""

    generator: np.random.Generator
    xp: Any
    device: Any

    def normal(self, shape: tuple[int, ...], dtype: Any) -> Any:
        # Drawing in one precision gives a seed the same meaning for every dtype.
        return self._to_device(self.generator.standard_normal(shape, np.float32), dtype)

    def uniform(self, shape: tuple[int, ...], dtype: Any) -> Any:
        return self._to_device(self.generator.random(shape, np.float32), dtype)

    def _to_device(self, values: Any, dtype: Any) -> Any:
        return self.xp.astype(self.xp.asarray(values, device=self.device), dtype, copy=False)


def jax_key(rng: Any) -> Any:
    """`rng` as a typed JAX key if it is a key or a JAX integer, else None."""
    jax = sys.modules.get("jax")
    if jax is None or not isinstance(rng, jax.Array):
        return None
    if jax.dtypes.issubdtype(rng.dtype, jax.dtypes.prng_key):
        return rng if rng.shape == () else None
    if rng.shape == () and jax.dtypes.issubdtype(rng.dtype, np.integer):
        return jax.random.key(rng)
    if rng.shape == (2,) and rng.dtype == np.uint32:
        return jax.random.wrap_key_data(rng)
    return None


def host_generator(rng: Any) -> np.random.Generator:
    """Turn the public `rng` argument into a NumPy generator."""
    if (key := jax_key(rng)) is not None:
        jax = sys.modules["jax"]
        if isinstance(key, jax.core.Tracer):
            raise TypeError(
                "rng is a traced JAX key, but the matrix is not a JAX array. "
                "Convert the matrix with jax.numpy.asarray."
            )
        return np.random.default_rng(np.asarray(jax.random.key_data(key)))
    if rng is None or isinstance(rng, np.random.Generator):
        return np.random.default_rng(rng)
    if isinstance(rng, bool) or not isinstance(rng, numbers.Integral):
        raise TypeError(
            f"rng must be None, an int, a numpy.random.Generator or one JAX key, got {rng!r}."
        )
    if rng < 0:
        raise ValueError(f"rng must not be negative, got {rng}. Pass a seed of 0 or more.")
    return np.random.default_rng(int(rng))

"""The array libraries that tests run on, behind one small interface."""

from collections.abc import Callable
from dataclasses import dataclass

import array_api_strict
import jax
import jax.numpy as jnp
import numpy as np

from gpucur.backends import backend_of

jax.config.update("jax_enable_x64", True)


@dataclass(frozen=True)
class Library:
    name: str
    #: From a NumPy array to one of this library.
    array: Callable

    def owns(self, x):
        """Whether `x` is of this library and on its device."""
        return backend_of(x) == backend_of(self.array(np.zeros(1)))


def _strict(x):
    # The second device catches arrays made without `device=`, and copies to the host.
    return array_api_strict.asarray(x, device=array_api_strict.Device("device1"))


LIBRARIES = {
    "numpy": Library("numpy", np.asarray),
    "strict": Library("strict", _strict),
    "jax": Library("jax", jnp.asarray),
}


def host(x):
    """`x` as a NumPy array."""
    return np.asarray(backend_of(x).to_host(x))

"""The array libraries that tests run on, behind one small interface.

GPUCUR_LIBRARIES lists those to use. By default these are the light ones and the two real GPU back
ends, which are left out where there is no device. "cupy-standin" takes the place of CuPy, so it
cannot share a run with "cupy".
"""

import functools
import importlib
import os
from collections.abc import Callable
from dataclasses import dataclass

import array_api_strict
import jax
import numpy as np

from gpucur.backends import backend_of
from gpucur.check import converter

jax.config.update("jax_enable_x64", True)

NAMES = os.environ.get("GPUCUR_LIBRARIES", "numpy,strict,jax,jax-gpu,cupy").split(",")
if "cupy-standin" in NAMES:
    importlib.import_module("tests.cupy.standin").install()


@dataclass(frozen=True)
class Library:
    name: str
    #: From a NumPy array to one of this library.
    array: Callable

    def owns(self, x):
        """Whether `x` is of this library and on its device."""
        own = self.array(np.zeros(1))
        return backend_of(x) == backend_of(own) and x.device == own.device


def _converter(name):
    if name == "strict":
        # The second device catches arrays made without `device=`, and copies to the host.
        return functools.partial(
            array_api_strict.asarray, device=array_api_strict.Device("device1")
        )
    if name.startswith("jax"):
        device = jax.devices("gpu" if name == "jax-gpu" else "cpu")[0]
        return functools.partial(jax.numpy.asarray, device=device)
    return converter(name.removesuffix("-standin"))


@functools.cache
def library(name):
    return Library(name, _converter(name))


def _is_present(name):
    try:
        return bool(library(name))
    except (ImportError, RuntimeError):
        if name not in ("cupy", "jax-gpu"):
            raise
        return False


NAMES = [name for name in NAMES if _is_present(name)]
JAX = library("jax")


def host(x):
    """`x` as a NumPy array."""
    return np.asarray(backend_of(x).to_host(x))

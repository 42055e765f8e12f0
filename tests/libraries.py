"""The array libraries that tests run on, behind one small interface.

GPUCUR_LIBRARIES lists those to use. By default these are the light ones and the three on a GPU, as
far as they are there. "cupy-standin" takes the place of CuPy, so it cannot share a run with "cupy".
"""

import functools
import importlib
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest

from gpucur.backends import backend_of
from gpucur.check import converter


class Missing:
    """In the place of a module that is not installed. A test that uses it is skipped."""

    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith("_") or attribute == "pytestmark":
            raise AttributeError(attribute)
        pytest.skip(f"{self._name} is not installed", allow_module_level=True)


def optional(name):
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        return Missing(name)


jax = optional("jax")
HAS_JAX = not isinstance(jax, Missing)
if HAS_JAX:
    jax.config.update("jax_enable_x64", True)

_DEFAULT = "numpy,strict,jax" + ",jax-gpu,cupy,torch" * bool(shutil.which("nvidia-smi"))
NAMES = os.environ.get("GPUCUR_LIBRARIES", _DEFAULT).split(",")
if "cupy-standin" in NAMES:
    importlib.import_module("tests.cupy.standin").install()
# After that, since Dask imports CuPy.
da = optional("dask.array")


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
        import array_api_strict

        # The second device catches arrays made without `device=`, and copies to the host.
        return functools.partial(
            array_api_strict.asarray, device=array_api_strict.Device("device1")
        )
    if name.startswith("jax"):
        device = importlib.import_module("jax").devices("gpu" if name == "jax-gpu" else "cpu")[0]
        return functools.partial(jax.numpy.asarray, device=device)
    return converter(name.removesuffix("-standin"))


@functools.cache
def library(name):
    return Library(name, _converter(name))


def _is_present(name):
    try:
        return bool(library(name))
    except (ImportError, RuntimeError):
        if "GPUCUR_LIBRARIES" in os.environ:  # It was asked for by name.
            raise
        return False


NAMES = [name for name in NAMES if _is_present(name)]
JAX = library("jax") if HAS_JAX else Missing("jax")


def host(x):
    """`x` as a NumPy array."""
    return np.asarray(backend_of(x).to_host(x))

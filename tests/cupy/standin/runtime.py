"""Binds CuPy's runtime and driver modules to `runtime.cpp`, and counts what they are asked for."""

import collections
import ctypes
import functools
import sysconfig
from typing import NamedTuple

import numpy as np

from tests.cupy.standin.build import HERE, built

#: Calls of the libraries' doubles, by name; and each matrix product's three sizes and dtype.
calls, products = collections.Counter(), []
#: Each factorisation's name and the shorter side of its matrices, which lie at these arguments.
factorisations = []
_SIDES = {"potrf": [2], "trsm": [5], "syevd": [4], "syevj": [3], "gesvd": [3, 4], "gesvdj": [2, 3]}
_SIDES |= {name: [1, 2] for name in ("geqrf", "orgqr", "ungqr", "getrf")}

_FIELDS = "launches copies waits off_stream stream order allocated capacity bytes"
_OWN = """launchKernel moduleLoadData moduleGetFunction malloc hostAlloc free memcpy memcpyAsync
memcpyPeerAsync memset memsetAsync eventQuery getDeviceProperties setDevice getDevice getDeviceCount
memGetInfo deviceGetAttribute"""
_SHARED = {
    "nothing": "moduleUnload eventRecord eventDestroy streamDestroy _ensure_context "
    "_deviceEnsurePeerAccess",
    "wait": "deviceSynchronize streamSynchronize eventSynchronize",
    "zero": "pointerGetMemoryType streamIsCapturing deviceCanAccessPeer",
    "handle": "eventCreateWithFlags streamCreate streamCreateWithFlags streamCreateWithPriority",
    "version": "driverGetVersion runtimeGetVersion",
    "free": "freeHost",
    "memcpyPeerAsync": "memcpyPeer",
}


class State(ctypes.Structure):
    """`order` is 0, 1 or 2, for gpucur's threads to run forward, reversed or shuffled.

    `off_stream` counts the work that was not on `stream`, and `bytes` what CuPy's own kernels and
    copies read and wrote.
    """

    _fields_ = tuple((name, ctypes.c_long) for name in _FIELDS.split())


class Counts(NamedTuple):
    #: Kernels, copies and library calls together.
    launches: int
    waits: int


@functools.cache
def library():
    flags = ["-O2", "-shared", f"-I{sysconfig.get_paths()['include']}"]
    return ctypes.PyDLL(built((HERE / "runtime.cpp").read_text(), flags), ctypes.RTLD_GLOBAL)


def state():
    return State.in_dll(library(), "standin_state")


def counted(function):
    """For a second call: the first compiles and checks kernels."""

    def totals():
        return np.array([state().launches + state().copies + calls.total(), state().waits])

    function()
    before = totals()
    function()
    return Counts(*(totals() - before).tolist())


def install():
    from cupy_backends.cuda.api import driver, runtime

    state().capacity = 40 * 2**30
    targets = {name: name for name in _OWN.split()}
    targets |= {name: target for target, names in _SHARED.items() for name in names.split()}
    # Cython modules call each other through capsules, which they read when they are imported.
    redirect = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_void_p)(
        ("PyCapsule_SetPointer", ctypes.pythonapi)
    )
    for name, capsule in (runtime.__pyx_capi__ | driver.__pyx_capi__).items():
        if name in targets:
            redirect(capsule, getattr(library(), f"standin_{targets[name]}"))
    library().standin_setDevice.restype = ctypes.py_object
    for name in (
        "getDevice",
        "setDevice",
        "getDeviceCount",
        "runtimeGetVersion",
        "driverGetVersion",
    ):
        setattr(runtime, name, getattr(library(), f"standin_{targets[name]}"))
    runtime.deviceGetAttribute = lambda name, _: library().standin_deviceGetAttribute(int(name))
    runtime.getDeviceProperties = lambda _: {"name": b"a stand-in for a GPU", "warpSize": 32}


def vector(address, dtype, size):
    """Device memory, as a NumPy array."""
    if not size:
        return np.empty(0, dtype)
    memory = ctypes.c_char * (int(size) * np.dtype(dtype).itemsize)
    return np.frombuffer(memory.from_address(int(address)), dtype)


def matrix(address, dtype, rows, columns, stride):
    """The same for a matrix that is stored by columns."""
    assert stride >= max(rows, 1), "invalid leading dimension"
    flat = vector(address, dtype, stride * (columns - 1) + rows)
    return np.lib.stride_tricks.as_strided(
        flat, (rows, columns), (flat.itemsize, stride * flat.itemsize)
    )


def provide(module, name, function):
    """Put a double in the place of a library's routine."""

    def call(*arguments):
        calls[name] += 1
        if (routine := name[1:].removesuffix("Batched")) in _SIDES:
            places = [1] if name.endswith("getrfBatched") else _SIDES[routine]
            factorisations.append((routine, min(arguments[i] for i in places)))
        with np.errstate(all="ignore"):
            function(*arguments)

    setattr(module, name, call)


def answer(module, value, names):
    """The same for routines that do no work."""
    for name in names.split():
        setattr(module, name, lambda *_: value)

"""The CUDA source under the real NVRTC, and what becomes of a faulty kernel on the stand-in."""

import re
import warnings
from pathlib import Path

import cupy
import numpy as np
import pytest
from cupy_backends.cuda.libs import nvrtc

import gpucur
from gpucur import check
from gpucur.fused import householder_lq, launch
from gpucur.fused.stationary.cuda import macros
from tests.cases import assert_close, gaussian
from tests.cupy import standin
from tests.cupy.standin.runtime import calls
from tests.device.test_twins import PROFILES, assert_like, loops

pytestmark = pytest.mark.usefixtures("lib")


@pytest.fixture
def tampered(monkeypatch):
    """Replace a text in every source."""
    source = launch.source

    def replace(old, new):
        monkeypatch.setattr(launch, "source", lambda *which: source(*which).replace(old, new))
        launch.verified.cache_clear(), launch._kernel.cache_clear()

    yield replace
    launch.verified.cache_clear(), launch._kernel.cache_clear()


def resources(source):
    """For each kernel, as compiled for an A100: its registers, and the bytes that it spills."""
    program = nvrtc.createProgram(source, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, ["-arch=sm_80", "--ptxas-options=-v"])
        log = nvrtc.getProgramLog(program)
    finally:
        nvrtc.destroyProgram(program)
    pattern = r"entry function '(\w+)'.*?(\d+) bytes spill stores.*?Used (\d+) registers"
    return {name: (int(used), int(spilt)) for name, spilt, used in re.findall(pattern, log, re.S)}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_kernel_compiles_to_few_registers_and_spills_none(dtype):
    """With 64 registers, four teams fit on a multiprocessor."""
    paths = sorted(Path(launch.__file__).parent.glob("*/kernel.cu"))
    assert len(paths) >= 8
    for path in paths:
        for profile in PROFILES if path.parent.name == "stationary" else PROFILES[:1]:
            found = resources(
                launch.source(path.parent.name, dtype, (*macros(profile), ("COUNT", 32)))
            )
            assert len(found) == path.read_text().count("__global__")
            for name, (registers, spilt) in found.items():
                most = 96 if name == "slopes" else 64
                assert (registers <= (most if dtype == "float32" else 128), spilt) == (True, 0), (
                    found
                )
    with pytest.raises(nvrtc.NVRTCError):
        resources("undeclared;")


def test_a_few_large_items_are_left_to_cusolver():
    for items, expected in ((2, 2), (3, 0)):
        X = cupy.asarray(gaussian((items, 128, 128)))
        calls.clear()
        L, Q = householder_lq(X)
        assert calls["dgeqrf"] == expected
        assert_close(L @ Q, X.get(), 1e-13)


@pytest.mark.parametrize(
    "barrier", ["overlap = z[p] / (2 * total);", "sqrt(residual[p] + shift[p]);", "/ top) / size;"]
)
def test_the_stand_in_exposes_a_missing_barrier(tampered, barrier):
    tampered(f"{barrier}\n        __syncthreads();", barrier)
    failures = 0
    for standin.state().order in (2, 1, 0):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                for operation, twin, arguments in loops(np.float64):
                    assert_like(operation(*arguments), twin(*arguments), np.float64)
            except AssertionError:
                failures += 1
        failures += len(caught)
    assert failures


@pytest.mark.parametrize("fault", ["exp(-v0)", "undeclared"])
def test_a_faulty_kernel_warns_once_and_its_twin_takes_over(tampered, fault):
    tampered("exp(v0)", fault)
    X = gaussian((9, 2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            found = gpucur.KernelMatrix(cupy.asarray(X), gamma=1).to_dense()
        status = check.main(("cupy",))
    assert sum("'stationary' failed its check" in str(w.message) for w in caught) == 1
    assert_close(found, gpucur.KernelMatrix(X, gamma=1).to_dense(), 1e-14)
    assert status == 1

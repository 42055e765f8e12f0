"""A stand-in for a GPU, on which the real CuPy runs. It is test support, and says nothing of speed.

CuPy's own Python and Cython code runs unchanged, and g++ compiles the kernels that it generates.
The CUDA runtime is `runtime.cpp`, with two devices in host memory. cuBLAS, cuSOLVER, cuSPARSE,
Thrust, cuRAND and cuFFT are test doubles made of NumPy and SciPy.
"""

import functools
import os
import sys

from tests.cupy.standin.runtime import counted, state

__all__ = ["counted", "install", "state"]


@functools.cache
def install():
    assert "cupy" not in sys.modules, "the stand-in must be installed before CuPy is imported"
    from tests.cupy.standin import compiler, dense, runtime, sparse

    os.environ["CUPY_ACCELERATORS"] = ""  # CUB is compiled for a device.
    for part in (runtime, compiler, dense, sparse):
        part.install()

"""Runs a CUDA kernel's own source on the CPU, one thread after another."""

import ctypes
import functools
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

PRELUDE = """
#include <math.h>
#define __global__
static struct { unsigned x; } blockIdx, blockDim, threadIdx;
"""
SCALARS = {"I": (np.int64, ctypes.c_longlong), "double": (np.float64, ctypes.c_double)}


def parameters(source):
    """Each kernel's name, with its parameters as (type, name) pairs."""
    return {
        name: [tuple(word.strip().rsplit(" ", 1)) for word in listed.split(",")]
        for name, listed in re.findall(r"__global__ void (\w+)\((.*?)\)", source, re.DOTALL)
    }


@functools.cache
def library(source):
    code = PRELUDE + source
    for name, pairs in parameters(source).items():
        declared = ", ".join(map(" ".join, pairs))
        code += f"""
        extern "C" void run_{name}(unsigned blocks, unsigned threads, {declared}) {{
            blockDim.x = threads;
            for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
                for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x)
                    {name}({", ".join(argument for _, argument in pairs)});
        }}"""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "kernels.so"
        command = [
            "g++",
            "-O2",
            "-Wall",
            "-Werror",
            "-shared",
            "-fPIC",
            "-x",
            "c++",
            "-",
            "-o",
            path,
        ]
        subprocess.run(command, input=code, text=True, check=True)
        return ctypes.CDLL(str(path))


def launch(source, name, grid, block, arguments):
    """CUDA reinterprets an argument of the wrong type in silence. This refuses it."""
    pointed = {"T": np.float32 if "typedef float T" in source else np.float64, "I": np.int64}
    converted = []
    for (kind, label), value in zip(parameters(source)[name], arguments, strict=True):
        if kind.endswith("*"):
            assert value.dtype == pointed[kind.removeprefix("const ")[:-1]], label
            converted.append(ctypes.c_void_p(value.ctypes.data))
        else:
            assert type(value) is SCALARS[kind][0], label
            converted.append(SCALARS[kind][1](value))
    assert 0 < grid[0] < 2**31
    assert 0 < block[0] <= 1024
    getattr(library(source), f"run_{name}")(grid[0], block[0], *converted)

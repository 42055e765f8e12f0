"""The inner loop of the CUDA kernel behind `K @ x`, in an A100's machine code. Nothing is run.

It needs `nvdisasm` on the PATH, from the CUDA toolkit or conda-forge's `cuda-nvdisasm`.
"""

import re
import subprocess
import tempfile
from pathlib import Path

from benchmarks.harness import table
from tests.cupy import standin


def disassemble(source):
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(source, "kernel.cu", [], [])
    nvrtc.compileProgram(program, ["--gpu-architecture=sm_80"])
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "a.cubin").write_bytes(nvrtc.getCUBIN(program) + b"\0")  # CuPy cuts it off.
        text = subprocess.check_output(["nvdisasm", "a.cubin"], cwd=folder, text=True)
    return re.search(r"\.section\s+\.text\.product.*?(?=\.section\s|\Z)", text, re.DOTALL)[0]


def inner_loop(code):
    """The shortest loop that evaluates an exponential."""
    loops = (
        code[code.index(f"{jump[1]}:") : jump.end()]
        for jump in re.finditer(r"BRA `\((\S+)\)", code)
    )
    return min((loop for loop in loops if "MUFU.EX2" in loop), key=len)


if __name__ == "__main__":
    standin.install()
    from gpucur import kernels
    from gpucur.fused import launch
    from gpucur.fused.stationary.cuda import macros

    rows = []
    for kernel in (kernels.RBF(), kernels.Matern(), kernels.Laplacian()):
        code = disassemble(launch.source("stationary", "float32", macros(kernel._profile)))
        loop, registers = inner_loop(code), re.search(r"SHI_REGISTERS=(\d+)", code)[1]
        counts = [len(re.findall(pattern, loop)) for pattern in (r"/\*[0-9a-f]{4}\*/", "LDG")]
        rows.append([type(kernel).__name__, *counts, registers, len(re.findall("STL", code))])
    header = ["kernel", "instructions an entry", "global loads", "registers", "spills"]
    table("16 features in float32, and one vector", header, rows)

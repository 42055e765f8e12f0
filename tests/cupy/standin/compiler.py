"""g++ in the place of NVRTC."""

import functools
import re
from pathlib import Path

from tests.cupy.standin.build import HERE, built


@functools.cache
def _flags():
    """With the headers compiled once, which is most of the time that a kernel would take."""
    import cupy

    folders = HERE / "include", Path(cupy.__file__).parent / "_core" / "include"
    flags = ["-O1", "-w", "-fpermissive", "-fwrapv", "-fno-strict-aliasing", "-fvisibility=hidden"]
    flags += ["-DNDEBUG", *(f"-I{folder}" for folder in folders)]
    header = built((HERE / "include" / "device.h").read_text(), flags, ".h.gch", "c++-header")
    return [*flags, "-include", str(header.with_suffix("")), "-shared", "-nostdlib"]


def _module(source, options=(), *, name_expressions=None, **_):
    from cupy.cuda.function import Module

    plain = re.findall(
        r'extern "C"\s+__global__\s+void\s+(?:__launch_bounds__\(.*?\)\s*)?(\w+)', source
    )
    symbols = {name: name for name in plain}
    symbols |= {name: f"instance{i}" for i, name in enumerate(name_expressions or ())}
    source = re.sub(r"#include <cupy/(complex|carray|atomics|math_constants)\.\w+>", "", source)
    source = re.sub(r"extern (__shared__ [\w ]+)\[\]", r"\1[8192]", source)
    source = source.replace("static __shared__", "__shared__")
    ours = "best_of_team" in source
    body = source.partition("return places[0];")[2] if ours else source
    barriers = bool(re.search("__sync|__shfl|_of_team", body))
    for name, symbol in symbols.items():
        source += (
            f'\nextern "C" {{ __attribute__((visibility("default"))) Kernel kernel_{symbol} = '
            f"{{[](void** values) {{ call_with(&{name}, values); }}, "
            f"[](void** values) {{ return bytes_moved(&{name}, values); }}, "
            f"{barriers:d}, {ours:d}}}; }}"
        )
    module = Module()
    module.load(bytes(built(source, _flags())))
    if name_expressions:
        module._set_mapping(symbols)
    return module


def install():
    from cupy.cuda import compiler

    compiler._compile_module_with_cache = _module

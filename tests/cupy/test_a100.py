"""XLA's own GPU compiler on the main JAX calls. `make test-large` installs it apart."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.timeout(400)
@pytest.mark.usefixtures("lib")
@pytest.mark.parametrize("name", ["cur", "nystrom", "regress", "neighbours"])
def test_it_compiles_with_no_host_call_and_little_memory(name):
    if "GPUCUR_XLA_GPU" not in os.environ:
        pytest.skip("GPUCUR_XLA_GPU does not name a folder with JAX's CUDA plugin and nvcc")
    folder = Path(os.environ["GPUCUR_XLA_GPU"]).resolve()
    flags = "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false"
    settings = os.environ | {
        "PYTHONPATH": str(folder),
        "JAX_PLATFORMS": "cpu",
        "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
        "XLA_FLAGS": f"{flags} --xla_gpu_cuda_data_dir={folder / 'nvidia' / 'cu13'}",
    }
    command = [sys.executable, "-m", "tests.cupy.a100", name]
    done = subprocess.run(command, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    plan = json.loads(done.stdout)
    assert plan["calls"] or name == "nystrom"  # Its few factorisations are loops of XLA's own.
    assert not [call for call in plan["calls"] if re.search("callback|hybrid|lapack|gesvdj", call)]
    assert name != "nystrom" or plan["bytes"] < 1.5 * 4 * 10**6 * 1000

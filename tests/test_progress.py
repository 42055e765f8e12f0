import signal
import subprocess
import sys

import numpy as np
import pytest

import gpucur
from tests.cases import assert_close, decaying, gaussian

RUNS = {
    "cur": lambda **options: gpucur.cur(decaying(), 8, **options),
    "interpolative": lambda **options: gpucur.interpolative(decaying(), tol=0.1, **options),
    "nystrom": lambda **options: gpucur.nystrom(
        gpucur.KernelMatrix(gaussian((99, 3))), 20, **options
    ),
    "block_cur": lambda **options: gpucur.block_cur(
        decaying(), 3, n_blocks=2, block_size=4, method="greedy", **options
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_the_bar_fills_and_changes_nothing(name, capsys):
    quiet = RUNS[name](rng=0)
    assert capsys.readouterr().err == ""
    assert_close(RUNS[name](rng=0, progress=True).to_dense(), quiet.to_dense(), 0)
    assert f"{name}: 100%" in capsys.readouterr().err


def test_a_failed_run_leaves_no_bar_behind(capsys):
    with pytest.raises(ValueError, match="NaN"):
        gpucur.cur(np.full((9, 9), np.nan), 3, progress=True)
    capsys.readouterr()
    RUNS["cur"]()
    assert capsys.readouterr().err == ""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_an_interrupt_stops_a_run_that_would_take_hours():
    code = """
import signal, numpy as np, gpucur
signal.signal(signal.SIGINT, signal.default_int_handler)
gpucur.cur(gpucur.KernelMatrix(np.random.default_rng(0).random((10**6, 2))), 5, progress=True)
"""
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as process:
        try:
            shown = b""
            while b"blocks" not in shown and (more := process.stderr.read1()):
                shown += more
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=30)[1]
        finally:
            process.kill()

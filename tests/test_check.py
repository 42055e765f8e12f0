import re

import jax
import numpy as np
import pytest

import gpucur
from gpucur import check


def test_it_passes_and_says_what_it_skipped(capsys):
    assert check.main(("numpy", "no_such_library")) == 0
    printed = capsys.readouterr().out
    assert printed.count(" ok ") == 10
    assert "no_such_library: skipped" in printed


def test_it_fails_on_a_wrong_result(monkeypatch, capsys):
    cur = gpucur.cur
    monkeypatch.setattr(
        gpucur, "cur", lambda A, *args, **options: cur(np.flip(A), *args, **options)
    )
    assert check.main(("numpy",)) == 1
    assert "FAILED" in capsys.readouterr().out


def test_it_can_require_a_gpu(capsys):
    assert check.main(("no_such_library",), require_gpu=True) == 1
    assert "nothing ran on a GPU" in capsys.readouterr().out


@pytest.mark.large
def test_jax_has_a_gradient_and_jit_checked_and_its_cpu_is_no_gpu(capsys):
    assert check.main(("jax",), require_gpu=True) == (jax.default_backend() == "cpu")
    assert re.findall(r"(jit|float64|gradient) +ok", capsys.readouterr().out) == [
        "jit",
        "float64",
        "gradient",
    ]

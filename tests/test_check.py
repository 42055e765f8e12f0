import numpy as np

import gpucur
from gpucur import check


def test_it_passes_and_says_what_it_skipped(capsys):
    assert check.main(("numpy", "no_such_library")) == 0
    printed = capsys.readouterr().out
    assert printed.count(" ok ") == 8
    assert "no_such_library: skipped" in printed


def test_it_fails_on_a_wrong_result(monkeypatch, capsys):
    cur = gpucur.cur
    monkeypatch.setattr(
        gpucur, "cur", lambda A, *args, **options: cur(np.flip(A), *args, **options)
    )
    assert check.main(("numpy",)) == 1
    assert "FAILED" in capsys.readouterr().out

"""`python -m benchmarks.device`: its reports, also after a crash and at its time limit."""

import json
import sys

import pytest

from benchmarks.device import __main__ as driver
from benchmarks.device.cases import CASES

#: A test double of the worker. It dies in the second call, and hangs in the fourth.
FAULTY = """
import json, os, sys, time
for name in sys.argv[4:]:
    print(json.dumps({"kind": "start"}), flush=True)
    os._exit(1) if name == %r else time.sleep(60 * (name == %r))
    print(json.dumps({"kind": "call", "call": name, "status": "ok", "later": 1, "floor": 0.5}))
"""


def records(folder, kind):
    return [x for x in json.loads((folder / "device.json").read_text()) if x["kind"] == kind]


def test_a_crash_and_the_time_limit_lose_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "WORKER", [sys.executable, "-c", FAULTY % tuple(CASES)[1:4:2]])
    assert driver.main(["numpy"], tmp_path, 2) == 1
    found = [call["status"] for call in records(tmp_path, "call")]
    assert found == ["ok", "FAILED: the process died", "ok", "out of time", *["not reached"] * 6]
    assert "| 1000 | 500 | 2 |" in (tmp_path / "device.md").read_text()


@pytest.mark.large
@pytest.mark.timeout(500)
@pytest.mark.parametrize("library", ["torch", "cupy", "jax"])
def test_every_call_is_checked_timed_and_reported(library, tmp_path):
    pytest.importorskip(library if library != "cupy" else "cupy_backends")
    assert driver.main([library], tmp_path, 480, "small") == 0
    assert [(x["call"], x["status"]) for x in records(tmp_path, "call")] == [
        (x, "ok") for x in CASES
    ]
    assert [len(profile["shares"]) > 2 for profile in records(tmp_path, "profile")] == [True] * 3
    assert all("later" in peer for peer in records(tmp_path, "peer"))

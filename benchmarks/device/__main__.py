"""Check and time the main calls on each library, and write device.md and device.json as it goes.

Each library has a process of its own, and a share of the time. If that crashes, another goes on
with the next call. It exits with 1 if a call was wrong or failed, or if nothing was timed.
"""

import argparse
import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

from benchmarks.device import report
from benchmarks.device.cases import CASES
from gpucur.check import BACKENDS

#: PyTorch compiles nothing, and so leaves most of its share to the others.
LIBRARIES = "torch", "cupy", "jax"
WORKER = [sys.executable, "-m", "benchmarks.device.worker"]


def records_of(library, names, size, deadline):
    """What one process says, until it ends or its time does."""
    settings = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    seconds = deadline - time.monotonic()
    command = [*WORKER, library, size, str(seconds), *names]
    root = Path(__file__).parents[2]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=settings, cwd=root
    ) as job:
        timer = threading.Timer(seconds, job.kill)
        timer.daemon = True
        timer.start()
        try:
            yield from (json.loads(line) for line in job.stdout if line.startswith('{"kind"'))
        finally:
            timer.cancel()
            job.kill()


def run_library(library, size, deadline, keep):
    left = list(CASES)
    while left and time.monotonic() < deadline:
        current, before = "between calls", len(left)
        for record in records_of(library, left, size, deadline):
            if record["kind"] == "absent":
                return keep(record)
            if record["kind"] == "start":
                current = left.pop(0)
            elif record["kind"] == "end":
                current = None
            else:
                current = "between calls"
                keep(record)
        if current is None:
            break
        status = "FAILED: the process died" if time.monotonic() < deadline else "out of time"
        keep({"kind": "call", "call": current, "status": status})
        if len(left) == before:
            break
    for name in left:
        keep({"kind": "call", "call": name, "status": "not reached"})


def main(libraries, folder, seconds, size="auto"):
    end, records = time.monotonic() + seconds, []
    for done, library in enumerate(libraries):

        def keep(record, library=library):
            records.append({"library": library} | record)
            report.write(folder, records)
            print(
                library, *(record[key] for key in ("call", "status") if key in record), flush=True
            )

        now = time.monotonic()
        run_library(library, size, now + (end - now) / (len(libraries) - done), keep)
    print(report.markdown(records))
    verdicts = [record["status"] for record in records if record["kind"] == "call"]
    return int("ok" not in verdicts or any(text.startswith("FAILED") for text in verdicts))


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.device", description=__doc__)
    parser.add_argument("--backend", nargs="+", choices=BACKENDS, default=LIBRARIES)
    parser.add_argument("--out", type=Path, default=Path("build"), help="the reports' folder")
    parser.add_argument("--seconds", type=float, default=465, help="the time limit")
    parser.add_argument("--size", choices=["auto", "large", "medium", "small"], default="auto")
    given = parser.parse_args()
    sys.exit(main(given.backend, given.out, given.seconds, given.size))

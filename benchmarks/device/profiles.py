"""Where a call's time goes: the largest shares, by name."""

import collections
import gzip
import json
import re
import sys
import tempfile
import time
from pathlib import Path

import gpucur
from benchmarks.harness import finished

PACKAGE = str(Path(gpucur.__file__).parent)
#: What these do counts towards their caller.
HELPERS = re.compile(r"backends/|fused/(fusion/|launch|dispatch|entrywise)")


def by_function(function):
    """It waits for the device whenever one of our functions begins or ends, which adds to them."""
    seconds, stack, last = collections.Counter(), ["other"], time.perf_counter()

    def observe(frame, event, _):
        nonlocal last
        path = frame.f_code.co_filename
        if event not in ("call", "return") or not path.startswith(PACKAGE) or HELPERS.search(path):
            return
        finished(None)
        seconds[stack[-1]] += time.perf_counter() - last
        if event == "call":
            stack.append(f"{path[len(PACKAGE) + 1 :]}, {frame.f_code.co_name}")
        else:
            stack.pop()
        last = time.perf_counter()

    sys.setprofile(observe)
    try:
        function()
    finally:
        sys.setprofile(None)
    return largest(seconds)


def by_operation(function):
    """For a compiled JAX program, from its profiler. Loops and branches only hold others."""
    with tempfile.TemporaryDirectory() as folder:
        with sys.modules["jax"].profiler.trace(folder, create_perfetto_trace=True):
            finished(function())
        trace = next(Path(folder).rglob("perfetto_trace.json.gz"))
        events = json.loads(gzip.decompress(trace.read_bytes()))["traceEvents"]
    seconds = collections.Counter()
    for event in events:
        name = re.sub(r"([._]\d+|\.clone)+$", "", event.get("name", ""))[:70]
        if "hlo_op" in event.get("args", {}) and not re.match("while|cond|call", name):
            seconds[name] += event.get("dur", 0)
    return largest(seconds)


def largest(seconds):
    return {name: own / seconds.total() for name, own in seconds.most_common(6) if own}

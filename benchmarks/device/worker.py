"""One library's calls. It takes that, a size, seconds and the calls' names, and prints JSON."""

import json
import sys
import time
import warnings
from functools import partial

import numpy as np

from benchmarks.device import profiles
from benchmarks.device.cases import CASES, Data
from benchmarks.harness import finished, on_standin, use
from gpucur.backends import backend_of
from gpucur.check import describe_device

#: Later calls are timed up to so often, or for so many seconds.
ROUNDS, PATIENCE = 7, 2.0
#: No call is begun in this last share of the time, which is kept for the profiles.
RESERVE = 0.1


def say(kind, **facts):
    print(json.dumps({"kind": kind} | facts), flush=True)


def timed(function):
    """Its result, the seconds of its first call, and the median of those of later ones."""
    times = []
    while len(times) < 2 or (len(times) <= ROUNDS and sum(times[1:]) < PATIENCE):
        start = time.perf_counter()
        result = finished(function())
        times.append(time.perf_counter() - start)
    return result, times[0], float(np.median(times[1:]))


def rates(array, side):
    """Operations a second in a product at full single precision, and bytes a second in a sum."""
    X, x = array(np.ones((side, side), "f4")), array(np.ones(4 * side**2, "f4"))
    with backend_of(X).context():
        return 2 * side**3 / timed(lambda: X @ X)[2], 2 * 16 * side**2 / timed(lambda: x + 1)[2]


def on_device(call, library, array):
    function = call.function
    if library == "jax" and call.can_jit:
        function = sys.modules["jax"].jit(function)
    return partial(function, *finished([array(X) for X in call.arrays]))


def measure(call, function, speeds):
    result, first, later = timed(function)
    error = float(call.error(result))
    return {
        "status": "ok" if error <= call.allowed else "FAILED: the error is too large",
        "first": first,
        "later": later,
        "floor": max(amount / rate for amount, rate in zip(call.floor, speeds, strict=True)),
        "error": error,
        "meaning": call.meaning,
    }


def main(library, size, seconds, *names):
    last_start = time.monotonic() + (1 - RESERVE) * float(seconds)
    warnings.filterwarnings("error", "gpucur's CUDA kernel")
    try:
        array = use(library)
    except Exception as error:  # A missing driver has an error class in each library.
        return say("absent", status=f"{type(error).__name__}: {error}".partition("\n")[0])
    probe = array(np.zeros(1, "f4"))
    if size == "auto":
        size = "small" if on_standin() else "large" if backend_of(probe).on_gpu else "medium"
    data, speeds = (
        Data(library, size),
        rates(array, {"large": 4096, "medium": 2048, "small": 128}[size]),
    )
    device = describe_device(library, probe.device)
    sizes = {"rows": data.rows, "rank": data.rank, "points": data.points, "items": data.items}
    version = sys.modules[library].__version__
    say("device", device=device, version=version, operations=speeds[0], bytes=speeds[1], **sizes)
    slowest = []
    for name in names:
        if time.monotonic() > last_start:
            break
        say("start")
        try:
            call = CASES[name](data)
            function = on_device(call, library, array)
            found = measure(call, function, speeds)
        except Exception as error:
            say("call", call=name, status=f"FAILED: {type(error).__name__}: {error}"[:300])
            continue
        say("call", call=name, **found)
        slowest.append((found["later"], name, function, library == "jax" and call.can_jit))
        if call.peer and not on_standin():
            say("peer", call=name, **time_peer(*call.peer, library, array, speeds))
    for _, name, function, is_compiled in sorted(slowest, reverse=True)[:3]:
        shares = (profiles.by_operation if is_compiled else profiles.by_function)(function)
        say("profile", call=name, shares=shares)
    say("end")


def time_peer(name, call, library, array, speeds):
    try:
        found = measure(call, on_device(call, library, array), speeds)
    except Exception as error:
        return {"peer": f"{name}, which raised {type(error).__name__}"}
    return {"peer": name, "later": found["later"], "error": found["error"]}


if __name__ == "__main__":
    main(*sys.argv[1:])

import collections
import gc
import os

import pytest
from hypothesis import settings

from tests.cases import DTYPES, METHODS, TRACEABLE
from tests.libraries import HAS_JAX, NAMES, jax, library


def pytest_configure(config):
    """Compiled programs are kept between tests, processes and runs."""
    if HAS_JAX and (cache := getattr(config, "cache", None)):
        jax.config.update("jax_compilation_cache_dir", str(cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


#: Slow libraries: a test with more cases than the first number runs a sample, at this stride.
SAMPLES = {
    "jax": (1, 3),
    "strict": (4, 5),
    "torch": (11, 7),
    "cupy-standin": (11, 7),
    "jax-gpu": (1, 3),
}
#: On array-api-strict, whose every operation is checked in Python.
SLOW_METHODS = {"qr", "ucs", "dual_set", "near_optimal"}

collect_ignore = [] if "cupy-standin" in NAMES else ["cupy"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(params=NAMES)
def lib(request):
    return library(request.param)


@pytest.fixture(params=[name for name in NAMES if not name.startswith("jax")])
def eager(request):
    """All but JAX, where compiling each of many small cases would take too long."""
    return library(request.param)


@pytest.fixture(params=[name for name in NAMES if name == "jax"])
def jax32(request):
    """JAX in its default 32 bits."""
    with jax.enable_x64(False):
        yield library(request.param)


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


@pytest.fixture(params=DTYPES, ids=lambda dtype: dtype.__name__)
def dtype(request):
    return request.param


@pytest.fixture(params=TRACEABLE)
def traceable(request):
    return request.param


def pytest_collection_modifyitems(config, items):
    """Keep the run short, unless GPUCUR_ALL_CASES=1.

    NumPy and CuPy on a GPU run every case that is not marked `exhaustive`. JAX
    compiles each case anew, so it meets the whole list of selectors only in the tests that are
    about JAX. The libraries in SAMPLES run a sample of a test with many cases. A run
    without NumPy is an extra one, of the tests that take a library. Those marked `large` run only
    with `-m large`, and those marked `every_case` are never sampled.
    """
    everything = os.environ.get("GPUCUR_ALL_CASES")
    groups = collections.defaultdict(list)
    for item in items:
        options = item.callspec.params if hasattr(item, "callspec") else {}
        name = next(
            (
                options[key]
                for key in ("lib", "eager", "jax32", "differentiating")
                if key in options
            ),
            None,
        )
        if "pytorch" in item.name and name != "torch":
            continue
        method = str(options.get("method", "lu"))
        repeats = (
            method != "lu"
            if name in ("jax", "jax-gpu")
            else name == "strict" and method in SLOW_METHODS
        )
        whole = item.get_closest_marker("every_case")
        slow = (repeats and not whole) or item.get_closest_marker("exhaustive")
        slow = slow or (item.get_closest_marker("large") and config.option.markexpr != "large")
        if (name or "numpy" in NAMES) and (everything or not slow):
            groups[item.nodeid.partition("[")[0], name].append(item)
    chosen = set()
    for (_, name), group in groups.items():
        most, stride = SAMPLES.get(name, (0, 1))
        whole = everything or len(group) <= most or "pytorch" in group[0].name
        whole = whole or group[0].get_closest_marker("every_case")
        chosen.update(group if whole else group[::stride])
    items[:] = [item for item in items if item in chosen]
    # Tracing makes many objects, and each collection would walk all the imported ones again.
    gc.freeze()
    gc.set_threshold(20_000)

import collections
import math
import os

import pytest
from hypothesis import settings

from tests.cases import DTYPES, METHODS, TRACEABLE
from tests.libraries import NAMES, library

# The matrices are small, so compiling is most of the time that JAX takes.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

collect_ignore = [] if "cupy-double" in NAMES else ["cupy"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(params=NAMES)
def lib(request):
    return library(request.param)


@pytest.fixture(params=[name for name in NAMES if name != "jax"])
def eager(request):
    """All but JAX on the CPU, where compiling each of many small cases would take too long."""
    return library(request.param)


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

    JAX on the CPU compiles every case anew, so it leaves out those marked `exhaustive`, and meets
    the whole list of selectors only in the tests that are about JAX. A run without NumPy is an
    extra one, of the tests that take a library; there, a test with many cases runs every seventh.
    """
    everything = os.environ.get("GPUCUR_ALL_CASES")
    tests = collections.defaultdict(list)
    for item in items:
        options = item.callspec.params if hasattr(item, "callspec") else {}
        repeats = options.get("lib") == "jax" and options.get("method", "lu") != "lu"
        wanted = "numpy" in NAMES or {"lib", "eager"} & set(item.fixturenames)
        if wanted and (everything or not (repeats or item.get_closest_marker("exhaustive"))):
            tests[item.nodeid.partition("[")[0]].append(item)
    most = math.inf if everything or "numpy" in NAMES else 10 * len(NAMES)
    items[:] = [
        item for cases in tests.values() for item in cases[:: 7 if len(cases) > most else 1]
    ]

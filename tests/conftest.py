import os

import pytest
from hypothesis import settings

from tests.cases import DTYPES, METHODS
from tests.libraries import LIBRARIES

# The matrices are small, so compiling is most of the time that JAX takes.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(params=LIBRARIES)
def lib(request):
    return LIBRARIES[request.param]


@pytest.fixture(params=[name for name in LIBRARIES if not name.startswith("jax")])
def eager(request):
    """The libraries that need no compilation for a new shape."""
    return LIBRARIES[request.param]


@pytest.fixture(params=METHODS)
def method(request):
    return request.param


@pytest.fixture(params=DTYPES, ids=lambda dtype: dtype.__name__)
def dtype(request):
    return request.param

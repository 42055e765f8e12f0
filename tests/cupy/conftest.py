import pytest

from tests.libraries import library


@pytest.fixture(params=["cupy-standin"])
def lib(request):
    return library(request.param)

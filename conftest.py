"""A test, or a file of them, that needs a package which is not installed is skipped."""

import re
from importlib.util import find_spec

import pytest

_OPTIONAL = "array_api_strict cupy dask distributed flax gpytorch h5py jax matplotlib numba optax"
_OPTIONAL += " pandas polars sklearn torch tqdm xarray zarr"


def _skipped_if_missing(report):
    named = re.findall(r"No module named '(\w+)", str(report.longrepr)) if report.failed else []
    if missing := [name for name in named if name in _OPTIONAL.split() and not find_spec(name)]:
        report.outcome = "skipped"
        report.longrepr = str(report.fspath), 0, f"Skipped: {missing[0]} is not installed"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _skipped_if_missing((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _skipped_if_missing((yield))

"""The rows of the input table that end in an error."""

import numpy as np
import pandas as pd
import pytest

import gpucur
from tests.cases import (
    decaying,
)
from tests.libraries import JAX

FUNCTIONS = [gpucur.cur, gpucur.interpolative, gpucur.leverage_scores, gpucur.linalg.randomized_svd]


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_values_that_are_not_finite_are_refused(lib, method, bad):
    A = decaying()
    A[17, 23] = bad
    for function in FUNCTIONS[:2]:
        for size in ({"rank": 8}, {"tol": 0.1}):
            with pytest.raises(ValueError, match="NaN or infinity"):
                function(lib.array(A), method=method, **size)


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    ("A", "rank", "error", "message"),
    [
        ([[1.0, np.nan]], 1, ValueError, "NaN or infinity"),
        (np.full((9, 9), 1e38, np.float32), 1, ValueError, "overflows float32"),
        (np.ma.array(np.eye(2), mask=np.eye(2)), 1, ValueError, "masked values"),
        ([[1.0, None]], 1, ValueError, "missing"),
        ([[1.0, "x"]], 1, ValueError, "text"),
        (pd.DataFrame({"a": [1, 2], "b": ["x", "y"]}), 1, ValueError, "Column 'b'.*text"),
        (pd.DataFrame({"a": [1, None]}, dtype="Int64"), 1, ValueError, "Column 'a'.*missing"),
        (pd.DataFrame({"a": [1, np.inf]}), 1, ValueError, "Column 'a'.*infinity"),
        ([[1, 2], [3]], 1, ValueError, "ragged"),
        (None, 1, TypeError, "NoneType"),
        (np.zeros((2, 2), "m8[s]"), 1, TypeError, "timedelta"),
        (np.zeros((0, 3)), 1, ValueError, r"empty.*\(0, 3\)"),
        (np.zeros(3), 1, ValueError, r"2 dimensions.*\(3,\)"),
        (np.eye(3), 0, ValueError, "at least 1, got 0"),
        (np.eye(3), 4, ValueError, "at most .* = 3, got 4"),
        (np.eye(3), 2.0, TypeError, "integer, got 2.0"),
        (np.eye(3), True, TypeError, "integer, got True"),
        (np.broadcast_to(np.int8(1), (10**7, 10**7)), 10**6, MemoryError, r"need [\d,.]+ GB"),
    ],
)
def test_bad_input_gets_a_clear_error(function, A, rank, error, message):
    with pytest.raises(error, match=message):
        function(A, rank)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "pass rank, tol or indices"),
        ({"rank": 2, "method": "best"}, ValueError, "'best'.*'greedy'"),
        ({"rank": 2, "method": gpucur.DEIM}, TypeError, "instance of gpucur.Selector"),
        ({"rank": 2, "core": "svd"}, ValueError, "'svd'.*'projection'"),
        ({"rank": 2, "rng": 0.5}, TypeError, "rng must be.*0.5"),
        ({"rank": 2, "rng": -1}, ValueError, "negative"),
        ({"rank": 3, "n_cols": 2}, ValueError, "keeps only 2"),
        ({"n_rows": 61}, ValueError, "60, got 61"),
        ({"tol": 0}, ValueError, "between 0 and 1"),
        ({"tol": np.nan}, ValueError, "between 0 and 1"),
        ({"tol": "0.1"}, TypeError, "real number"),
        ({"tol": 0.1, "n_cols": 3}, ValueError, "cannot be combined"),
        ({"col_indices": [0, 40]}, ValueError, "40, which is out of range.*0 to 39"),
        ({"row_indices": [-1]}, ValueError, "-1, which is out of range.*0 to 59"),
        ({"col_indices": []}, ValueError, "how large"),
        ({"col_indices": [[0, 1]]}, ValueError, r"shape \(1, 2\)"),
        ({"col_indices": [0.0]}, TypeError, "integers"),
        ({"col_indices": [True, False]}, TypeError, "flatnonzero"),
        ({"col_indices": [0, 1], "n_cols": 1}, ValueError, "2 indices were given"),
    ],
)
def test_bad_options_get_a_clear_error(lib, options, error, message):
    with pytest.raises(error, match=message):
        gpucur.cur(lib.array(decaying()), **options)


def test_arrays_of_two_libraries_are_refused():
    A, other = decaying(), JAX.array
    f = gpucur.cur(A, 3, rng=0)
    for mixed in (
        lambda: gpucur.cur(A, col_indices=other([0, 1])),
        lambda: f @ other(np.ones(40)),
        lambda: f.error(other(A)),
    ):
        with pytest.raises(TypeError, match=r"jax array.*numpy"):
            mixed()

"""Matrices and options that `nystrom` refuses."""

import numpy as np
import pytest

from gpucur import KernelMatrix, nystrom
from tests.decompositions.nystrom.cases import K, X


def changed(A, *entries):
    A = A.copy()
    for i, j, value in entries:
        A[i, j] = value
    return A


@pytest.mark.parametrize("method", ["rpcholesky", "uniform", "lu"])
@pytest.mark.parametrize(
    ("A", "message"),
    [
        (X, r"square, got shape \(200, 3\)"),
        (KernelMatrix(X, X[:9]), "square"),
        (KernelMatrix(X, X[::-1]), "not symmetric"),
        (changed(K, (17, 123, 5.0)), "not symmetric"),
        (changed(K, (17, 123, np.nan)), "NaN"),
        (changed(K, (17, 17, -1.0)), "not positive semidefinite"),
        (changed(0 * K, (17, 123, 1.0), (123, 17, 1.0)), "not positive semidefinite"),
        (-K, "not positive semidefinite"),
        (K - 0.5, "not positive semidefinite"),
        (
            KernelMatrix(X, kernel=lambda P, Q: np.abs(P[:, :1] - Q[:, 0])),
            "not positive semidefinite",
        ),
        (KernelMatrix(X, kernel=lambda P, Q: np.where(P @ Q.T < -5, np.nan, P @ Q.T)), "NaN"),
    ],
)
def test_a_matrix_of_the_wrong_kind_is_refused(A, message, method):
    with pytest.raises(ValueError, match=message):
        nystrom(A, 100, method=method, rng=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "pass rank, tol or indices"),
        ({"rank": 201}, "200, got 201"),
        ({"rank": 2, "method": "best"}, "'rpcholesky'"),
        ({"rank": 2, "core": "projection"}, "'modified'"),
        ({"rank": 5, "n_cols": 4}, "keeps only 4"),
        ({"indices": [200]}, "out of range"),
        ({"n_cols": 3, "tol": 0.1}, "cannot be combined"),
    ],
)
def test_bad_options_get_a_clear_error(options, message):
    with pytest.raises(ValueError, match=message):
        nystrom(K, **options)

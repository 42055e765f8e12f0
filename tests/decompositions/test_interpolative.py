import numpy as np
import pytest

import gpucur
from tests.cases import assert_close, decaying, relative_error, with_spectrum
from tests.libraries import host


@pytest.mark.parametrize("axis", ["columns", "rows"])
def test_coefficients_solve_least_squares(lib, axis):
    A = decaying(dtype=np.complex128)
    f = gpucur.interpolative(lib.array(A), 8, axis=axis, rng=0)
    indices, skeleton, X = host(f.indices), host(f.skeleton), host(f.coefficients)
    assert_close(f.to_dense(), skeleton @ X if axis == "columns" else X @ skeleton, 1e-14)
    if axis == "rows":
        A, skeleton, X = A.T, skeleton.T, X.T
    np.testing.assert_array_equal(skeleton, A[:, indices])
    np.testing.assert_array_equal(X[:, indices], np.eye(8))
    assert_close(X, np.linalg.lstsq(skeleton, A)[0], 1e-11)


def test_an_ill_conditioned_skeleton_loses_no_digits(method):
    A = with_spectrum(300, 200, 2.0 ** -np.arange(200))
    assert relative_error(gpucur.interpolative(A, 60, method=method, rng=0), A) < 1e-13


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "pass rank or tol"), ({"rank": 2, "axis": 0}, "'columns', 'rows'")],
)
def test_bad_options_get_a_clear_error(options, message):
    with pytest.raises(ValueError, match=message):
        gpucur.interpolative(decaying(), **options)

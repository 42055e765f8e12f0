"""What every result type can do, against its dense product."""

import dataclasses
import pickle

import numpy as np
import pytest
from scipy.sparse.linalg import svds

import gpucur
from tests.cases import assert_close, decaying, gaussian
from tests.libraries import host

A = decaying(dtype=np.complex128)
KINDS = {
    "cur": lambda A: gpucur.cur(A, n_cols=8, n_rows=11, method="lu", rng=0),
    "rows": lambda A: gpucur.interpolative(A, 8, axis="rows", method="lu", rng=0),
    "low rank": lambda A: gpucur.cur(A, n_cols=8, n_rows=11, method="lu", rng=0).truncate(8),
}


@pytest.fixture(params=KINDS)
def f(request, lib):
    return KINDS[request.param](lib.array(A))


@pytest.mark.parametrize("dtype", [np.complex128, np.float32, np.int64])
def test_products_on_both_sides(lib, f, dtype):
    dense = host(f.to_dense())
    for shape in [(40,), (40, 3), (2, 40, 3)]:
        x = gaussian(shape, dtype)
        assert_close(f @ lib.array(x), dense @ x, 1e-13)
    for shape in [(60,), (3, 60), (2, 3, 60)]:
        x = gaussian(shape, dtype)
        # array-api-strict raises for an unknown operand, where others defer to it.
        product = f.__rmatmul__(lib.array(x)) if lib.name == "strict" else lib.array(x) @ f
        assert_close(product, x @ dense, 1e-13)
    assert_close(f @ ([1.0] * 40), dense.sum(axis=1), 1e-13)


def test_svd_and_truncation_are_those_of_the_product(f):
    U, s, Vh = np.linalg.svd(host(f.to_dense()), full_matrices=False)
    found = f.svd()
    assert_close(found.S, s[:8], 1e-13)
    assert_close(host(found.U).conj().T @ host(found.U), np.eye(8), 1e-13)
    low = f.truncate(3)
    assert (type(low), low.rank, low.shape) == (gpucur.LowRank, 3, A.shape)
    assert_close(low.to_dense(), (U[:, :3] * s[:3]) @ Vh[:3], 1e-12)


@pytest.mark.parametrize("norm", ["fro", 2])
def test_error_is_the_norm_of_the_residual(lib, f, norm):
    expected = np.linalg.norm(A - host(f.to_dense()), norm)
    assert float(f.error(lib.array(A), norm)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("scale", [1, 1e-150, 0])
def test_spectral_error_resolves_a_flat_spectrum(scale):
    noise = gaussian((500, 400))
    f = gpucur.cur(scale * noise, 5, rng=0)
    expected = np.linalg.norm(scale * noise - f.to_dense(), 2)
    assert f.error(scale * noise, 2) == pytest.approx(expected, rel=1e-8, abs=0)


def test_linear_operator_suits_scipy(f):
    dense, operator = host(f.to_dense()), f.as_linear_operator()
    x = gaussian(60, np.complex128)
    assert_close(operator.H @ x, dense.conj().T @ x, 1e-13)
    assert svds(operator, 1, v0=np.ones(min(dense.shape), operator.dtype))[1][0] == pytest.approx(
        np.linalg.norm(dense, 2)
    )


def test_results_are_immutable_and_print_one_line(f):
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(f, dataclasses.fields(f)[0].name, None)
    assert repr(f).startswith(f"{type(f).__name__}(shape=(60, 40), rank=8")
    assert "\n" not in repr(f)


def test_results_pickle():
    f = KINDS["cur"](A)
    assert_close(pickle.loads(pickle.dumps(f)).to_dense(), f.to_dense(), 1e-15)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda f: f @ np.ones(60), "Pass 40 rows"),
        (lambda f: np.ones((2, 40)) @ f, "Pass 60 columns"),
        (lambda f: f.truncate(9), "at most the result's rank = 8"),
        (lambda f: f.error(A.T), r"shape \(40, 60\)"),
        (lambda f: f.error(A, 1), "'fro' or 2"),
        (lambda f: f.error(A * np.nan), "NaN"),
        (lambda f: gpucur.cur(A[None], 2).as_linear_operator(), "batch"),
    ],
)
def test_misuse_gets_a_clear_error(misuse, message):
    with pytest.raises(ValueError, match=message):
        misuse(KINDS["cur"](A))

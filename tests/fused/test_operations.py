"""Each library's forms of the hot operations, and their portable twins, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.linalg

from gpucur.backends import NUMPY, backend_of
from gpucur.fused import lu_pivots, vector_norms
from gpucur.fused.factorisations.batched import batched_lq, batched_svd
from gpucur.fused.sparse_product import SparseSketch, sparse_product
from tests.cases import assert_close, eps, gaussian, with_spectrum
from tests.libraries import host


@pytest.fixture(params=["native", "portable"])
def backend(request, lib, monkeypatch):
    native = backend_of(lib.array(np.zeros(1)))
    if request.param == "portable" and not lib.name.startswith("jax"):
        monkeypatch.setattr(type(native), "form", None)
    return native


@pytest.mark.parametrize("axis", [-1, -2])
def test_norms_at_any_scale(lib, backend, axis):
    X = gaussian((1100, 260), np.complex64)
    scales = np.array([1e-30, 1, 1e30], np.float32)
    with backend.context():
        norms = host(vector_norms(lib.array(X * scales[:, None, None]), axis))
    for found in (*(norms / scales[:, None]), vector_norms(lib.array(X), axis)):
        assert_close(found, np.linalg.norm(X.astype(complex), axis=axis), 1e-5)


@pytest.mark.parametrize("size", [5, 20])
def test_cholesky_of_a_batch(lib, backend, size):
    X = gaussian((3, size, 50), np.complex128)
    G = X @ X.conj().mT
    L, inverse = backend.cholesky_and_inverse(lib.array(G))
    assert_close(L, np.linalg.cholesky(G), 1e-13)
    assert_close(inverse, np.linalg.inv(np.linalg.cholesky(G)), 1e-13)


def test_lu_pivots_are_lapacks(lib, backend):
    X = gaussian((2, 12, 50))
    expected = [np.argsort(scipy.linalg.lu(x.T, p_indices=True)[0])[:12] for x in X]
    np.testing.assert_array_equal(host(lu_pivots(lib.array(X))), expected)


@pytest.mark.parametrize("transposed", [False, True])
def test_sparse_product_is_the_dense_one(lib, backend, transposed):
    sources = np.argsort(gaussian((5, 2, 7))) + 7 * np.arange(5)[:, None, None]
    weights = gaussian(sources.shape, seed=1) * (sources < 33)
    S = np.zeros((7, 35))
    np.add.at(S, (np.arange(7), sources), weights)
    X, mix = gaussian((33, 4), np.complex128), gaussian((3, 7), np.complex128)
    given = X.T.copy() if transposed else X
    found = sparse_product(
        lib.array(given), transposed, SparseSketch(*map(lib.array, (sources, weights, mix)))
    )
    assert_close(found, mix @ S[:, :33] @ X, 1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("shape", [(40, 40), (12, 50), (50, 12)])
def test_batched_factorisations_are_orthogonal_at_any_condition_number(eager, dtype, shape):
    size = min(shape)
    items = [with_spectrum(*shape, np.logspace(0, -c, size), dtype) for c in (0, 3, 7, 16, 30)]
    X = np.stack([*items, 1e25 * items[1], 1e-25 * items[1], np.ones(shape, dtype), 0 * items[0]])
    given = eager.array(X)
    backend, tolerance = backend_of(given), 100 * eps(dtype)
    with backend.context():
        L, Q = map(host, batched_lq(given))
        U, s, Vh = map(host, batched_svd(given))
    for rows in (Q, U.mT, Vh):
        assert np.abs(rows @ rows.conj().mT - np.eye(size)).max() < tolerance
    for i, x in enumerate(X):
        assert_close(L[i] @ Q[i], x, tolerance)
        assert_close((U[i] * s[i]) @ Vh[i], x, 2 * tolerance)
        assert_close(s[i], scipy.linalg.svdvals(x), tolerance)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_a_large_single_precision_cholesky_factor_is_right_or_nan(dtype):
    X = gaussian((2048, 6), dtype)
    G = X @ X.conj().T + np.eye(2048, dtype=dtype)
    L, inverse = NUMPY.cholesky_and_inverse(G)
    assert L.dtype == dtype
    assert not np.triu(L, 1).any()
    assert_close(L @ (L.conj().T @ X), G @ X, 1e-4)
    assert_close(inverse @ (L @ X), X, 1e-4)
    assert np.isnan(NUMPY.cholesky_and_inverse(-G)[1]).all()

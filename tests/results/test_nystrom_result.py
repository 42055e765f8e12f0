import pickle

import jax
import numpy as np
import pytest
from scipy.sparse.linalg import cg

from gpucur import KernelMatrix, nystrom
from tests.cases import assert_close, gaussian, with_spectrum
from tests.libraries import host

F = with_spectrum(90, 20, 0.4 ** np.arange(20), np.complex128)
K = F @ F.conj().T


def test_eigh_is_that_of_the_product(lib):
    f = nystrom(lib.array(K), 8, rng=0)
    values, vectors = map(host, f.eigh())
    dense = host(f.to_dense())
    assert_close(values, np.linalg.eigvalsh(dense)[-8:], 1e-13)
    assert_close(dense @ vectors, vectors * values, 1e-13)
    assert_close(vectors.conj().T @ vectors, np.eye(8), 1e-13)


@pytest.mark.parametrize("shift", [10.0, 1e-3])
def test_solve_and_logdet_are_those_of_the_shifted_product(lib, shift):
    f = nystrom(lib.array(np.stack([K, 0 * K])), 30, rng=0)
    shifted = host(f.to_dense()) + shift * np.eye(90)
    for b in (gaussian(90), gaussian((2, 90, 3), np.complex128)):
        assert_close(f.solve(lib.array(b), shift), np.linalg.solve(shifted, b), 1e-11)
    assert_close(f.logdet(shift), np.linalg.slogdet(shifted)[1], 1e-12)


def test_solve_is_backward_stable_at_a_tiny_shift():
    f, shift = nystrom(K, 30, rng=0), 1e-13
    b = K @ gaussian(90)
    x = f.solve(b, shift)
    assert np.linalg.norm(f @ x + shift * x - b) < 1e-13 * np.linalg.norm(b)


def test_the_preconditioner_speeds_up_conjugate_gradients(lib):
    X, b = gaussian((500, 2)), gaussian(500, seed=1)
    A = KernelMatrix(X, gamma=0.5).to_dense() + 1e-4 * np.eye(500)
    M = nystrom(KernelMatrix(lib.array(X), gamma=0.5), 100, rng=0).preconditioner(1e-4)

    def by_jax(M):
        return jax.scipy.sparse.linalg.cg(jax.numpy.asarray(A), b, tol=1e-9, maxiter=20, M=M)[0]

    for solve in (lambda M: cg(A, b, rtol=1e-9, maxiter=20, M=M)[0], by_jax):
        assert np.linalg.norm(A @ solve(M) - b) < 1e-7 < 1 < np.linalg.norm(A @ solve(None) - b)


def test_an_unpickled_result_still_transforms():
    X = gaussian((50, 2))
    f = nystrom(KernelMatrix(X, kernel="matern"), 10, rng=0)
    assert_close(pickle.loads(pickle.dumps(f)).transform(X[:1]), f.factor[:1], 1e-12)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda f: f.solve(np.ones(90), 0), "shift must be positive"),
        (lambda f: f.logdet(-1.0), "shift must be positive"),
        (lambda f: f.solve(np.ones(89), 1), "Pass 90 rows"),
        (lambda f: f.transform(np.ones((2, 3))), "Pass 90 columns"),
        (lambda f: f.transform(np.ones(90)), "one row for each new point"),
        (lambda f: f.transform(np.full((1, 90), np.nan)), "NaN"),
        (lambda f: nystrom(KernelMatrix(np.eye(3)), 2).transform(np.eye(2)), "3 features"),
    ],
)
def test_misuse_gets_a_clear_error(misuse, message):
    with pytest.raises(ValueError, match=message):
        misuse(nystrom(K, 8, rng=0))

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import gpucur
from gpucur import linalg
from gpucur.backends import NUMPY
from gpucur.linalg.singular import rough_basis
from tests.cases import DTYPES, assert_close, best_error, decaying, eps, gaussian, with_spectrum
from tests.libraries import host


def assert_qr(A, Q, R):
    # On 200 x 20 ones, LAPACK's own single-precision QR is 52 eps from orthogonal.
    tolerance = 100 * eps(A.dtype)
    assert Q.dtype == R.dtype == A.dtype
    assert_close(
        Q.conj().mT @ Q,
        np.broadcast_to(np.eye(Q.shape[-1]), (*R.shape[:-1], Q.shape[-1])),
        tolerance,
    )
    assert_close(Q @ R, A, 2 * tolerance)
    np.testing.assert_array_equal(R, np.triu(R))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_qr_is_orthogonal_at_any_condition_number(lib, dtype):
    kahan = (np.eye(20) - 0.45 * np.triu(np.ones((20, 20)), 1)) * 0.89 ** np.arange(20)[:, None]
    matrices = [with_spectrum(200, 20, np.logspace(0, -c, 20), dtype) for c in range(0, 20)]
    matrices += [(with_spectrum(200, 20, np.ones(20), dtype) @ kahan).astype(dtype)]
    matrices += [np.zeros((200, 20), dtype), np.ones((200, 20), dtype)]
    for A in [*matrices, np.stack(matrices)]:
        assert_qr(A, *map(host, linalg.qr(lib.array(A))))


def test_qr_of_a_large_singular_matrix(dtype):
    A = with_spectrum(30000, 40, np.ones(7), dtype)
    assert_qr(A, *linalg.qr(A))


@given(
    m=st.integers(1, 60),
    n=st.integers(1, 60),
    decay=st.floats(0.01, 1),
    exponent=st.integers(-25, 25),
    dtype=st.sampled_from(DTYPES),
)
def test_qr_and_svd_of_any_matrix(m, n, decay, exponent, dtype):
    A = with_spectrum(m, n, 10.0**exponent * decay ** np.arange(min(m, n)), dtype)
    assert_qr(A, *linalg.qr(A))
    U, s, Vh = linalg.svd(A)
    assert_close(s, scipy.linalg.svdvals(A), 50 * eps(dtype))
    assert_close((U * s) @ Vh, A, 200 * eps(dtype))


@pytest.mark.parametrize("shape", [(3, 50, 6), (3, 6, 50), (3, 9, 8)])
def test_svd_of_a_batch(lib, shape):
    A = gaussian(shape, np.complex128)
    U, s, Vh = map(host, linalg.svd(lib.array(A)))
    assert_close(s, np.linalg.svd(A, compute_uv=False), 1e-14)
    assert_close((U * s[:, None]) @ Vh, A, 1e-14)


@pytest.mark.parametrize("kind", ["gaussian", "sparse_sign", "trigonometric"])
def test_a_sketch_embeds_a_subspace(lib, kind):
    # Coherent columns are the hard case for a sparse sketch.
    for Q in (np.eye(1003, 5, k=-998), with_spectrum(1003, 5, np.ones(5))):
        sketched = host(linalg.sketch(lib.array(Q), 300, kind=kind, rng=0))
        assert np.abs(scipy.linalg.svdvals(sketched) - 1).max() < 0.3
        other = linalg.sketch(lib.array(Q.T.copy()), 300, kind=kind, axis="columns", rng=0)
        assert_close(other, sketched.T, 1e-13)
        batch = linalg.sketch(lib.array(np.stack([Q, 2 * Q])), 300, kind=kind, rng=0)
        assert_close(batch, np.stack([sketched, 2 * sketched]), 1e-13)


def test_randomized_svd_is_near_the_best(lib):
    A = with_spectrum(900, 700, 1 / np.arange(1, 301), np.complex128)
    errors = []
    for steps in (0, 1):
        U, s, Vh = map(host, linalg.randomized_svd(lib.array(A), 60, power_steps=steps, rng=0))
        errors.append(np.linalg.norm(A - (U * s) @ Vh) / best_error(A, 60))
    assert_close(Vh @ Vh.conj().T, np.eye(60), 1e-13)
    assert errors[1] < 1.02 < errors[0] < 1.5


@pytest.mark.parametrize("how", ["exact", "randomized"])
def test_leverage_scores_are_those_of_the_svd(lib, how):
    A = np.stack([decaying(dtype=np.complex128, seed=seed) for seed in (0, 1)])
    U, _, Vh = np.linalg.svd(A)
    for axis, vectors in (("columns", Vh[:, :5]), ("rows", U[..., :5].mT)):
        scores = gpucur.leverage_scores(lib.array(A), 5, axis=axis, method=how, rng=0)
        assert_close(scores, (np.abs(vectors) ** 2).sum(axis=1), 1e-6)


@pytest.mark.parametrize("how", ["exact", "randomized"])
def test_leverage_scores_stop_at_the_true_rank(how):
    assert_close(gpucur.leverage_scores(np.ones((9, 8)), 3, method=how), np.full(8, 1 / 8), 1e-13)
    assert not gpucur.leverage_scores(np.zeros((9, 8)), 3, method=how).any()


@pytest.mark.parametrize("function", [linalg.qr, linalg.svd, lambda A: linalg.sketch(A, 1)])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_values_that_are_not_finite_are_refused(function, bad):
    with pytest.raises(ValueError, match="NaN or infinity"):
        function([[1.0, 2.0], [3.0, bad], [0.0, 1.0], [1.0, 1.0]])


def test_the_trigonometric_sketch_is_rows_of_the_signed_hartley_matrix(lib):
    angles = 2 * np.pi * np.outer(np.arange(11), np.arange(11)) / 11
    hartley = np.cos(angles) + np.sin(angles)
    S = host(linalg.sketch(lib.array(np.eye(11)), 11, kind="trigonometric", rng=0))
    assert_close(np.sort(np.abs(S), axis=0), np.sort(np.abs(hartley), axis=0) / np.sqrt(11), 1e-13)
    A = gaussian((11, 3), np.complex128)
    assert_close(linalg.sketch(lib.array(A), 11, kind="trigonometric", rng=0), S @ A, 1e-13)


@pytest.mark.parametrize(("rank", "tolerance"), [(5, 0.1), (20, 1e-9)])
def test_ridge_scores_follow_their_definition(lib, rank, tolerance):
    A = with_spectrum(60, 40, 1 / np.arange(1, 41), np.complex128)
    ridge = best_error(A, rank) ** 2 / rank
    expected = np.diag(A.conj().T @ np.linalg.solve(A @ A.conj().T + ridge * np.eye(60), A)).real
    batch = np.stack([A, 1e150 * A, 0 * A])
    scores = gpucur.leverage_scores(lib.array(batch), rank, method="ridge", rng=0)
    assert_close(scores, np.stack([expected, expected, 0 * expected]), tolerance)


def test_a_rough_basis_survives_a_gram_matrix_that_is_rounded_by_more_than_its_shift(monkeypatch):
    factorise = NUMPY.cholesky_and_inverse

    def coarse(self, G):
        return factorise(G - 200 * np.finfo(float).eps * G.max() * np.eye(len(G)))

    X = gaussian((8, 3)) @ gaussian((3, 500), seed=1) / 100
    monkeypatch.setattr(type(NUMPY), "cholesky_and_inverse", coarse)
    Q = rough_basis(NUMPY, X)
    assert_close(X @ Q.T @ Q, X, 1e-3)

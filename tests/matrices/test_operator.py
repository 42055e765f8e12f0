import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import gpucur
from tests.cases import GUIDED, assert_close, assert_sound_cur, best_error, with_spectrum


class Counted(LinearOperator):
    def __init__(self, A):
        super().__init__(A.dtype, A.shape)
        self.A, self.products = A, 0

    def _matvec(self, x):
        self.products += 1
        return self.A @ x

    def _rmatvec(self, x):
        self.products += 1
        return self.A.conj().T @ x


@pytest.mark.parametrize("method", GUIDED)
@pytest.mark.parametrize("shape", [(150, 110), (110, 150)])
def test_a_complex_operator_is_decomposed_like_its_matrix(method, shape):
    A = with_spectrum(*shape, 0.7 ** np.arange(100), np.complex128)
    f = gpucur.cur(aslinearoperator(A), n_cols=8, method=method, rng=0)
    assert_sound_cur(f, A, 8)
    error = np.linalg.norm(A - f.to_dense())
    assert f.error(aslinearoperator(A)) == pytest.approx(error)
    assert error < 5 * best_error(A, 8)


@pytest.mark.parametrize("options", [{"rank": 10}, {"tol": 1e-6}])
def test_the_default_needs_far_fewer_products_than_the_operator_has_columns(options):
    A = with_spectrum(1500, 1200, 0.2 ** np.arange(20))
    operator = Counted(A)
    f = gpucur.cur(operator, **options, rng=0)
    assert operator.products < 400
    assert f.error(A) < 1.3e-6


def test_nystrom_and_scores_take_an_operator():
    A = with_spectrum(130, 130, np.ones(5), np.complex128)
    K = A @ A.conj().T
    assert_close(gpucur.nystrom(aslinearoperator(K), 7, rng=0).to_dense(), K, 1e-10)
    assert_close(gpucur.leverage_scores(aslinearoperator(K), 5, rng=0), np.diag(K).real, 1e-10)


def test_faults_of_an_operator_are_named():
    with pytest.raises(TypeError, match="rmatvec"):
        gpucur.cur(LinearOperator((9, 9), lambda x: x, dtype=float), 2)
    with pytest.raises(ValueError, match="NaN"):
        gpucur.cur(aslinearoperator(np.full((200, 200), np.nan)), 2)


def test_an_imaginary_part_is_never_dropped():
    A = np.outer(np.arange(1, 7) + 1j, np.arange(1, 5) - 2j)

    class Operator(LinearOperator):
        def _matmat(self, X):
            return A @ X

        def _rmatmat(self, X):
            return A.conj().T @ X

    np.testing.assert_allclose(gpucur.cur(Operator(None, A.shape), 1, rng=0).to_dense(), A)
    with pytest.raises(TypeError, match="complex dtype"):
        gpucur.cur(Operator(float, A.shape), 1, rng=0)

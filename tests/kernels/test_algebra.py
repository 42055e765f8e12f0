"""Sums, products, multiples and masks; and sparse points."""

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.metrics.pairwise import pairwise_kernels, rbf_kernel

import gpucur
from gpucur import KernelMatrix, nystrom, regress
from tests.cases import assert_close, gaussian, scattered
from tests.libraries import da, host

X, NEW, y = gaussian((40, 3)), gaussian((5, 3), seed=1), gaussian(40, seed=2)
MASK = np.arange(40) % 4 > 0
PADDED = np.where(MASK[:, None], X, np.nan)


def combined(X, Y=None):
    rbf, linear = KernelMatrix(X, Y, gamma=0.3), KernelMatrix(X, Y, kernel="linear")
    return sum([np.float64(2) * rbf, linear * rbf * 0.5, linear])


def expected(P, Q):
    return (2 + P @ Q.T / 2) * rbf_kernel(P, Q, gamma=0.3) + P @ Q.T


def assert_goes_everywhere(K, array, path):
    assert_close(K @ array(y), expected(X, X) @ y, 1e-12)
    assert_close(K.diagonal(), expected(X, X).diagonal(), 1e-12)
    f = nystrom(K, 40, rng=0)
    assert_close(
        host(f.transform(array(NEW))) @ host(f.transform(array(X))).T, expected(NEW, X), 1e-8
    )
    m = regress(K, array(y), 40, shift=0.1, rng=0)
    gpucur.save(path / "m", m)
    right = expected(NEW, X) @ np.linalg.solve(expected(X, X) + 0.1 * np.eye(40), y)
    assert_close(m.predict(array(NEW)), right, 1e-8)
    assert_close(gpucur.load(path / "m").predict(NEW), right, 1e-8)


def test_a_combination_goes_wherever_a_kernel_matrix_does(lib, tmp_path):
    assert_goes_everywhere(combined(lib.array(X)), lib.array, tmp_path)
    assert_close(combined(lib.array(X), lib.array(NEW)).to_dense(), expected(X, NEW), 1e-12)


def test_a_combination_on_dask(tmp_path):
    assert_goes_everywhere(combined(da.from_array(X, 15)), np.asarray, tmp_path)
    assert gpucur.cur(combined(da.from_array(X, 15), NEW), 5, rng=0).error(expected(X, NEW)) < 1e-9


def test_terms_on_other_points_take_their_features_side_by_side(eager, tmp_path):
    first, second = eager.array(X[:, :1]), eager.array(X[:, 1:])
    K = KernelMatrix(first, gamma=0.3) * KernelMatrix(second, gamma=0.3)
    gpucur.save(tmp_path / "f", f := nystrom(K, 9, rng=0))
    assert_close(K.to_dense(), rbf_kernel(X, gamma=0.3), 1e-12)
    assert_close(gpucur.load(tmp_path / "f").transform(X), host(f.factor), 1e-9)


@pytest.mark.parametrize("kernel", ["rbf", "laplacian", "poly", "cosine"])
def test_padding_affects_nothing(eager, kernel, tmp_path):
    K, alone = (
        KernelMatrix(eager.array(PADDED), kernel=kernel).masked(MASK),
        KernelMatrix(X[MASK], kernel=kernel),
    )
    whole = np.zeros((40, 40))
    whole[np.ix_(MASK, MASK)] = alone.to_dense()
    targets = eager.array(np.where(MASK, y, np.nan))
    assert_close(K.to_dense(), whole, 1e-12)
    assert_close(K @ targets, whole @ y, 1e-12)
    for method, rank in (("auto", 3), ("uniform", 3), ("greedy_cholesky", 35)):
        m = regress(K, targets, rank, shift=np.where(MASK, 0.1, np.nan), method=method, rng=0)
        real = np.cumsum(MASK)[[i for i in host(m.indices) if MASK[i]]] - 1
        assert len(real) == rank or rank > 30
        other = regress(alone, y[MASK], shift=0.1, indices=real)
        gpucur.save(tmp_path / "m", m)
        assert_close(gpucur.load(tmp_path / "m").predict(NEW), other.predict(NEW), 1e-7)
        assert float(m.log_likelihood()) == pytest.approx(other.log_likelihood())


@pytest.mark.large
def test_a_masked_batch_under_jit_gives_what_its_items_give():
    masks, points = np.stack([MASK, np.arange(40) > 0]), np.stack([PADDED, X])

    @jax.jit
    @jax.value_and_grad
    def bound(points):
        K = KernelMatrix(points).masked(masks) + KernelMatrix(points, kernel="linear").masked(masks)
        return regress(K, y, shift=0.1, indices=[1, 2, 3, 5]).log_likelihood().sum()

    total = 0
    for mask in masks:
        K = KernelMatrix(X[mask]) + KernelMatrix(X[mask], kernel="linear")
        total += regress(K, y[mask], shift=0.1, landmarks=X[[1, 2, 3, 5]]).log_likelihood()
    value, gradient = bound(points)
    assert value == pytest.approx(total)
    assert np.isfinite(gradient).all()
    assert not gradient[~masks].any()


def test_masked_dask_points():
    K = KernelMatrix(da.from_array(PADDED, 15)).masked(MASK)
    m = regress(K, np.where(MASK, y, np.nan), 6, shift=0.1, rng=0)
    other = regress(KernelMatrix(X[MASK]), y[MASK], shift=0.1, landmarks=X[m.indices])
    assert_close(m.predict(NEW), other.predict(NEW), 1e-9)
    assert m.log_likelihood() == pytest.approx(other.log_likelihood())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda K: K + KernelMatrix(NEW), "shapes"),
        (lambda K: K * KernelMatrix(X.astype(np.float32)), "one library and dtype"),
        (lambda K: K * np.nan, "finite"),
        (lambda K: K * np.ones(40), "one number"),
        (lambda K: K.masked(MASK[1:]), "one boolean for each"),
        (lambda K: K.masked(MASK * 1), "booleans"),
        (lambda K: nystrom(KernelMatrix(PADDED), 2), "masked"),
        (lambda K: KernelMatrix(PADDED).to_dense(), "NaN"),
        (lambda K: KernelMatrix(PADDED).masked(~MASK), "not masked contains NaN"),
        (lambda K: KernelMatrix(np.where(X > 2, np.nan, X)) @ y, "NaN"),
    ],
)
def test_bad_operands_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(KernelMatrix(X))


@pytest.mark.parametrize("kernel", ["rbf", "laplacian", "poly", "linear", "cosine"])
def test_sparse_points_give_scikit_learns_kernels(kernel, tmp_path):
    dense = scattered(40, 30) / 3
    S, options = (
        scipy.sparse.coo_matrix(dense),
        {} if kernel in ("linear", "cosine") else {"gamma": 0.2},
    )
    K = KernelMatrix(S, kernel=kernel, **options)
    right = pairwise_kernels(S.tocsr(), metric=kernel, **options)
    assert_close(K.to_dense(), right, 1e-12)
    assert_close((2 * K + K) @ y, 3 * right @ y, 1e-12)
    assert_close(
        KernelMatrix(S, kernel=kernel).to_dense(),
        KernelMatrix(dense, kernel=kernel).to_dense(),
        1e-12,
    )
    gpucur.save(tmp_path / "m", regress(K, y, 9, shift=0.1, exact=True, rng=0))
    for new in (S, dense):
        assert_close(
            gpucur.load(tmp_path / "m").predict(new),
            right @ np.linalg.solve(right + 0.1 * np.eye(40), y),
            1e-7,
        )


@pytest.mark.parametrize("kernel", ["rbf", "laplacian", "matern"])
def test_sparse_points_keep_their_distances_beside_a_time_stamp(kernel):
    near = np.c_[scattered(150, 30), np.arange(150) % 7] / 4
    far = scipy.sparse.csr_array(near + 1.7e9 * np.eye(31)[-1])
    found, right = (KernelMatrix(P, kernel=kernel, length_scale=1.3) for P in (far, near))
    assert_close(found.to_dense(), right.to_dense(), 1e-12)


def test_sparse_points_are_never_made_dense():
    S = scipy.sparse.random_array(
        (20_000, 2_000_000), density=5e-6, random_state=np.random.default_rng(0)
    )
    f = nystrom(KernelMatrix(S), 20, rng=0)
    assert_close(f.transform(S.tocsr()[:50]), f.factor[:50], 1e-9)

import jax
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial.distance import cdist, pdist
from sklearn.gaussian_process.kernels import RBF, Matern
from sklearn.metrics.pairwise import pairwise_kernels

import gpucur
from gpucur import KernelMatrix
from tests.cases import GUIDED, assert_close, best_error, gaussian
from tests.libraries import JAX, host

X, Y = gaussian((50, 3)), gaussian((30, 3), seed=1)
SCALES = np.array([0.5, 2.0, 1.3])


def pairwise(name, **parameters):
    return name, parameters, lambda X, Y: pairwise_kernels(X, Y, metric=name, **parameters)


KERNELS = [
    pairwise("rbf", gamma=0.3),
    pairwise("laplacian", gamma=0.3),
    pairwise("polynomial"),
    pairwise("poly", gamma=0.3, degree=4, coef0=0.5),
    pairwise("linear"),
    pairwise("cosine"),
    ("rbf", {"length_scale": SCALES}, RBF(SCALES)),
    ("matern", {"length_scale": 2.0}, Matern(2.0)),
    *[
        ("matern", {"length_scale": list(SCALES), "nu": nu}, Matern(SCALES, nu=nu))
        for nu in (0.5, 1.5, 2.5)
    ],
    (
        "laplacian",
        {"length_scale": SCALES},
        lambda X, Y: np.exp(-cdist(X / SCALES, Y / SCALES, "cityblock")),
    ),
    (lambda P, Q, power: (P @ Q.mT) ** power, {"power": 2}, lambda X, Y: (X @ Y.T) ** 2),
]


@pytest.mark.parametrize(("kernel", "parameters", "reference"), KERNELS)
def test_values_are_scikit_learns(lib, kernel, parameters, reference):
    K = KernelMatrix(lib.array(X), lib.array(Y), kernel=kernel, **parameters)
    expected = reference(X, Y)
    assert K.shape == (50, 30)
    assert_close(K.to_dense(), expected, 1e-14)
    assert_close(K.T.rows(lib.array(np.array([4, 1]))), expected.T[[4, 1]], 1e-14)
    assert_close(K.diagonal(), np.diag(expected), 1e-13)
    square = KernelMatrix(lib.array(X), kernel=kernel, **parameters)
    assert_close(square.diagonal(), np.diag(reference(X, X)), 1e-14)


@pytest.mark.parametrize(
    ("kernel", "parameters", "reference"),
    [("rbf", {}, RBF(1.0)), *[("matern", {"nu": nu}, Matern(1.0, nu=nu)) for nu in (0.5, 2.5)]],
)
@pytest.mark.parametrize(
    ("dtype", "far", "tolerance"), [(np.float32, 1e4, 1e-5), (np.float64, 1e9, 1e-13)]
)
@pytest.mark.parametrize("clusters", [1, 2])
def test_points_far_out_keep_their_distances(
    lib, kernel, parameters, reference, dtype, far, tolerance, clusters
):
    # No centre is near both of two clusters.
    points = (X + far * (-1.0) ** (np.arange(50) % clusters)[:, None]).astype(dtype)
    K = KernelMatrix(lib.array(points), kernel=kernel, length_scale=1.0, **parameters)
    assert host(K.to_dense()).dtype == dtype
    assert_close(K.to_dense(), reference(points.astype(float)), tolerance)


@pytest.mark.parametrize("kernel", ["rbf", "laplacian", "matern"])
def test_the_default_bandwidth_follows_the_data(kernel):
    expected = KernelMatrix(X, kernel=kernel).to_dense()
    assert 0.2 < expected.mean() < 0.7
    batch = KernelMatrix(np.stack([1e150 * X, 1e-150 * X, X + 100]), kernel=kernel)
    assert_close(batch.to_dense(), np.stack([expected] * 3), 1e-12)
    assert_close(KernelMatrix(np.ones((4, 2)), kernel=kernel).to_dense(), np.ones((4, 4)), 0)


def test_the_default_gamma_is_one_over_the_mean_squared_distance():
    gamma = 50**2 / (2 * pdist(X, "sqeuclidean").sum())
    assert_close(KernelMatrix(X).to_dense(), pairwise_kernels(X, metric="rbf", gamma=gamma), 1e-14)


def test_cosine_of_a_zero_point_is_zero():
    assert_close(KernelMatrix([[0, 0], [3, 4]], kernel="cosine").to_dense(), np.diag([0, 1]), 1e-15)


def test_products_need_no_whole_matrix(lib):
    big = gaussian((900, 3))
    K, dense = (
        KernelMatrix(lib.array(big), gamma=0.3),
        pairwise_kernels(big, metric="rbf", gamma=0.3),
    )
    assert_close(K @ lib.array(big), dense @ big, 1e-13)
    assert_close(K @ lib.array(big[:, 0]), dense @ big[:, 0], 1e-13)


def test_scipy_takes_it_as_an_operator():
    K = KernelMatrix(X)
    assert_close(aslinearoperator(K) @ X, K.to_dense() @ X, 1e-14)


def check_cur(lib, method):
    P, Q = gaussian((900, 2)), gaussian((700, 2), seed=1)
    K = KernelMatrix(lib.array(P), lib.array(Q), gamma=0.3)
    dense = pairwise_kernels(P, Q, metric="rbf", gamma=0.3)
    f = gpucur.cur(K, 60, method=method, rng=0)
    assert_close(f.C, dense[:, host(f.col_indices)], 1e-13)
    assert_close(f.R, dense[host(f.row_indices)], 1e-13)
    assert float(f.error(K)) == pytest.approx(np.linalg.norm(dense - host(f.to_dense())), rel=1e-6)
    assert float(f.error(K)) < 20 * best_error(dense, 60)


@pytest.mark.parametrize("method", GUIDED)
def test_cur_takes_a_rectangular_kernel(eager, method):
    check_cur(eager, method)


@pytest.mark.exhaustive
def test_cur_takes_a_rectangular_kernel_on_jax():
    check_cur(JAX, "lu")


def test_it_is_a_pytree_that_jit_leaves_clean():
    K = KernelMatrix(jax.numpy.asarray(X), gamma=0.3)
    assert_close(jax.jit(lambda K: K.to_dense())(K), K.to_dense(), 1e-14)
    leaves = len(jax.tree.leaves(K))
    jax.jit(lambda: gpucur.interpolative(K, 2, method="lu", rng=0))()
    assert len(jax.tree.leaves(K)) == leaves


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"kernel": "gauss"}, ValueError, "'gauss'.*'rbf'"),
        ({"sigma": 1}, TypeError, "'sigma'.*gamma or length_scale"),
        ({"kernel": "linear", "gamma": 1}, TypeError, "no parameters"),
        ({"gamma": -1}, ValueError, "positive.*-1"),
        ({"gamma": np.nan}, ValueError, "finite"),
        ({"gamma": "scale"}, TypeError, "real number"),
        ({"gamma": [1, 2, 3]}, ValueError, "one number"),
        ({"gamma": 1, "length_scale": 1}, ValueError, "only one"),
        ({"length_scale": [1, 2]}, ValueError, "3 of them"),
        ({"kernel": "matern", "nu": 1}, ValueError, "0.5, 1.5 or 2.5"),
        ({"kernel": "poly", "degree": 2.5}, TypeError, "integer"),
        ({"kernel": lambda P, Q: P.sum()}, ValueError, "must return shape"),
        ({"Y": np.ones((4, 2))}, ValueError, "3 features"),
        ({"Y": np.full((4, 3), np.inf)}, ValueError, "Y contains NaN or infinity"),
        ({"Y": jax.numpy.ones((4, 3))}, TypeError, "jax array"),
        ({"X": np.ones(3)}, ValueError, r"X\[:, None\]"),
        ({"X": 1j * X}, TypeError, "real points"),
    ],
)
def test_bad_arguments_get_a_clear_error(options, error, message):
    with pytest.raises(error, match=message):
        KernelMatrix(**{"X": X, **options})


def test_the_members_of_earlier_releases_still_work():
    points = gaussian((9, 2))
    K = KernelMatrix(points, gamma=0.3)
    dense = K.to_dense()
    assert_close(K.landmarks(np.arange(3)).to_dense(), dense[:3, :3], 1e-14)
    assert_close(K.against(points[:2]).to_dense(), dense[:, :2], 1e-14)
    assert_close(K.features(points[:2], np.eye(9)), dense[:2], 1e-14)
    assert (K.flags, K.names.labels, K.present(), K.known_definite()) == (0, None, None, True)

import numpy as np
import pytest
from scipy.linalg.lapack import dpstrf

from benchmarks import datasets
from gpucur import KernelMatrix, nystrom
from tests.cases import (
    METHODS,
    assert_close,
    assert_distinct,
    gaussian,
)
from tests.decompositions.nystrom.cases import OWN, K, X, gram
from tests.libraries import JAX, da, host


def check_definition(lib, method, core, lazy):
    given = KernelMatrix(lib.array(X), gamma=0.3) if lazy else lib.array(K)
    f = nystrom(given, n_cols=20, method=method, core=core, rng=0)
    assert_distinct(f.indices, 20, 200)
    assert (f.method, f.core, f.rank, lib.owns(f.factor)) == (method, core, 20, True)
    C = K[:, host(f.indices)]
    P = C @ np.linalg.pinv(C)
    expected = C @ np.linalg.solve(C[host(f.indices)], C.T) if core == "standard" else P @ K @ P
    assert_close(f.to_dense(), expected, 1e-10)
    assert float(f.trace_error) == pytest.approx(np.trace(K - expected))
    assert float(f.error(given)) == pytest.approx(np.linalg.norm(K - expected))
    assert_close(f.transform(lib.array(X[:7] if lazy else K[:7])), host(f.factor)[:7], 1e-10)


@pytest.mark.parametrize("lazy", [True, False])
@pytest.mark.parametrize("core", ["standard", "modified"])
@pytest.mark.parametrize("method", OWN + METHODS)
def test_cores_follow_their_definitions(eager, method, core, lazy):
    check_definition(eager, method, core, lazy)


@pytest.mark.parametrize(
    ("method", "core", "lazy"),
    [
        ("rpcholesky", "standard", True),
        ("uniform", "modified", True),
        pytest.param("pivoted_cholesky", "standard", False, marks=pytest.mark.exhaustive),
        pytest.param("lu", "standard", False, marks=pytest.mark.exhaustive),
    ],
)
def test_cores_follow_their_definitions_on_jax(method, core, lazy):
    check_definition(JAX, method, core, lazy)


@pytest.mark.parametrize("core", ["standard", "modified"])
@pytest.mark.parametrize("method", [*OWN, "uniform"])
def test_complex_kernels_use_conjugates(method, core):
    def kernel(P, Q):
        return np.exp(1j * (P[:, :1] - Q[:, 0])) * (1 + P @ Q.T)

    f = nystrom(KernelMatrix(X, kernel=kernel), 6, method=method, core=core, rng=0)
    dense = nystrom(kernel(X, X), 6, method=method, core=core, rng=0)
    new = gaussian((5, 3), seed=1)
    assert_close(f.to_dense(), kernel(X, X), 1e-11)
    assert_close(f.transform(new) @ f.factor.conj().T, kernel(new, X), 1e-11)
    assert_close(dense.transform(kernel(new, X)) @ dense.factor.conj().T, kernel(new, X), 1e-11)


def test_pivoted_cholesky_gives_lapacks_pivots(lib):
    scale = 1 + np.random.default_rng(0).random(200)
    A = K * scale * scale[:, None]
    f = nystrom(lib.array(A), 70, method="pivoted_cholesky")
    np.testing.assert_array_equal(host(f.indices), dpstrf(A)[1][:70] - 1)


def test_random_pivots_have_the_distribution_of_the_plain_algorithm():
    # The second pivot is drawn by the residual that the first leaves.
    A = gram(60, 4) * np.outer(*[np.where(np.arange(60) < 30, 1, 2)] * 2)
    d = np.diag(A)
    residuals = d - A**2 / d[:, None]
    expected = d / d.sum(), d / d.sum() @ (residuals / residuals.sum(axis=1, keepdims=True))
    drawn = np.array([nystrom(A, 2, method="rpcholesky", rng=seed).indices for seed in range(1000)])
    for pivots, chances in zip(drawn.T, expected, strict=True):
        observed = np.bincount(pivots, minlength=60) / len(pivots)
        assert np.abs(np.cumsum(observed - chances)).max() < 1.63 / np.sqrt(len(pivots))  # KS, 1%


def test_given_indices_are_kept_even_if_repeated(lib):
    f = nystrom(lib.array(K), indices=[9, 3, 9, 100])
    C = K[:, [9, 3, 100]]
    assert (host(f.indices).tolist(), f.method) == ([9, 3, 9, 100], "given")
    assert_close(f.to_dense(), C @ np.linalg.solve(C[[9, 3, 100]], C.T), 1e-12)


@pytest.mark.exhaustive
def test_the_casp_kernel_is_matched_to_a_millionth():
    try:
        points, _ = datasets.casp()
    except FileNotFoundError:
        pytest.skip("CASP.csv is not in the folder that GPUCUR_DATA names")
    f = nystrom(KernelMatrix(points, gamma=1 / 18), 1000, rng=0)
    assert 0 < 1 - np.vdot(f.factor.T, f.factor.T) / len(points) < 1e-6


@pytest.mark.parametrize("points", [np.asarray, lambda X: da.from_array(X, 500)])
def test_greedy_pivots_leave_less_than_random_ones(points):
    K = KernelMatrix(points(gaussian((2000, 4))))
    greedy, random, uniform = (
        nystrom(K, 50, method=m, rng=0) for m in ("auto", "rpcholesky", "uniform")
    )
    assert greedy.method == "greedy_cholesky"
    assert greedy.trace_error < 0.85 * min(random.trace_error, uniform.trace_error)


def test_on_a_pool_of_all_points_each_pivot_lowers_the_trace_most():
    E = KernelMatrix(gaussian((60, 3))).to_dense()
    for pivot in nystrom(E, 12, method="greedy_cholesky", rng=0).indices:
        assert pivot == np.argmax((E**2).sum(axis=0) / (E.diagonal() + 1e-12))
        E = E - np.outer(E[pivot], E[pivot]) / E[pivot, pivot]

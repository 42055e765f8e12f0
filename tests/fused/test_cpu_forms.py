"""The CPU's forms against the portable ones, and the threads that they run on."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest
import threadpoolctl
from scipy.spatial.distance import cdist

import gpucur
from gpucur.backends import threads
from gpucur.fused import elimination, greedy
from gpucur.fused.stationary import cpu, formula
from tests.cases import assert_close, eps, gaussian

KERNELS = [{"kernel": name} for name in ("rbf", "laplacian", "poly")]
KERNELS += [{"kernel": "matern", "nu": nu} for nu in (0.5, 1.5, 2.5)]


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    with threadpoolctl.threadpool_limits(2):
        if threads.allowed() != 2:
            pytest.skip("this BLAS does not offer two threads")
        yield


def blas_threads():
    return [library["num_threads"] for library in threadpoolctl.threadpool_info()]


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("options", KERNELS, ids=str)
def test_products_in_tiles_match_the_matrix_also_far_out(options, dtype, compiled, monkeypatch):
    monkeypatch.setattr(cpu, "_COMPILED_FROM", 0 if compiled else np.inf)
    X, x = gaussian((700, 3), dtype), gaussian((700, 2), dtype, seed=1)
    X[400:] += 3000 * (options["kernel"] != "poly")
    options = options | ({} if options["kernel"] == "poly" else {"length_scale": 1.0})
    for Y in (None, X[::-1]):
        exact = gpucur.KernelMatrix(X.astype(float), Y, **options).to_dense() @ x
        assert_close(
            gpucur.KernelMatrix(X, Y, **options) @ x,
            exact,
            3000 * eps(dtype) if dtype is np.float64 else 3e-5,
        )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_compiled_exponential_is_right_to_rounding(dtype):
    tiny = np.finfo(dtype).smallest_normal
    x = np.r_[np.linspace(np.log(tiny) + 1, 0, 100_001), -1e30, -np.inf, np.nan].astype(dtype)
    found = x.copy()
    loops = cpu._numba_loops()
    loops.run(found, *loops.program(formula.exp(-formula.S), None, dtype))
    np.testing.assert_allclose(found, np.exp(x.astype(float)), rtol=3 * eps(dtype))


def test_small_calls_never_import_the_compiler():
    code = "import sys, gpucur, numpy as np; gpucur.KernelMatrix(np.eye(2000, 3)) @ np.ones(2000)"
    subprocess.run([sys.executable, "-c", f"{code}; assert 'numba' not in sys.modules"], check=True)


def test_results_do_not_depend_on_the_threads_and_blas_is_left_alone(two_threads):
    X, x = gaussian((3000, 4)), gaussian(3000)

    def results():
        K = gpucur.KernelMatrix(X)
        return K @ x, gpucur.nystrom(K, 150, rng=0).factor

    before, found = blas_threads(), results()
    assert blas_threads() == before
    with threadpoolctl.threadpool_limits(1):
        for one, other in zip(results(), found, strict=True):
            np.testing.assert_array_equal(one, other)
    assert_close(found[0], np.exp(-cdist(X, X, "sqeuclidean") / 2 / X.var(axis=0).sum()) @ x, 1e-12)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
def test_a_failure_stops_all_threads_and_restores_blas(two_threads, error):
    before, alive, started = blas_threads(), threading.active_count(), []

    def task(number):
        started.append(number)
        if number == 5:
            raise error

    with pytest.raises(error):
        threads.run_all(task, 1000, collect=lambda _: None)
    assert (blas_threads(), threading.active_count()) == (before, alive)
    assert len(started) < 10


def test_a_worker_and_a_callable_kernel_stay_on_one_thread(two_threads):
    seen = set()

    def kernel(P, Q):
        seen.add(threading.get_ident())
        return P @ Q.T

    K = gpucur.KernelMatrix(gaussian((3000, 200)), kernel=kernel)
    K @ gpucur.nystrom(K, 150, rng=0).transform(K.X)
    assert seen == {threading.get_ident()}
    worker = threading.Thread(target=lambda: seen.add(threads.allowed()))
    worker.start()
    worker.join()
    assert 1 in seen


def test_the_lean_loops_pick_what_the_portable_ones_do():
    Y, weights, ones = gaussian((12, 50)), np.linspace(0.1, 0.9, 12), np.ones(50)
    H, N = Y.T @ Y, Y.T * weights @ Y
    scores = greedy.Scores(N.diagonal() * 1, H.diagonal() * 1, ones / 10, ones / 50)
    picks = greedy.sketch_steps.__wrapped__(Y, weights, scores, 9)
    for function, arguments in (
        (greedy.sketch_steps, (Y, weights)),
        (greedy.gram_steps, (H, N)),
        (greedy.gram_steps.__wrapped__, (H, N)),
    ):
        np.testing.assert_array_equal(function(*arguments, scores, 9), picks)
    X = Y.T[:10] / np.linalg.norm(Y.T[:10], axis=1, keepdims=True)
    backward, arguments = greedy.backward_steps, (X, weights, 1e-3, 9)
    np.testing.assert_array_equal(backward(*arguments), backward.__wrapped__(*arguments))
    for in_order in (True, False):
        arguments = H, H.diagonal() * 1, ones * 1e-9, H.diagonal() / 3, in_order, 14
        found, expected = (
            elimination.eliminate(*arguments),
            elimination.eliminate.__wrapped__(*arguments),
        )
        assert_close(found[1], expected[1], 1e-10)
        np.testing.assert_array_equal(found[0], expected[0])


def test_rounds_and_coarse_products_are_as_accurate_as_exact_steps(monkeypatch):
    A = gaussian((4200, 300)) / np.arange(1, 301) @ gaussian((300, 2000), seed=1)
    fast = gpucur.cur(A, 70, rng=0).error(A)
    monkeypatch.setattr("gpucur.selection.greedy.forward._ROUNDS_FROM", np.inf)
    monkeypatch.setattr("gpucur.linalg.projection._COARSE_FROM", np.inf)
    assert fast < 1.03 * gpucur.cur(A, 70, rng=0).error(A)


def test_another_thread_can_still_limit_blas_after_a_call():
    code = """
import concurrent.futures, gpucur, numpy as np, threadpoolctl
def limited():
    with threadpoolctl.threadpool_limits(1):
        return {library["num_threads"] for library in threadpoolctl.threadpool_info()}
gpucur.KernelMatrix(np.random.default_rng(0).normal(size=(2000, 3))) @ np.ones(2000)
assert concurrent.futures.ThreadPoolExecutor().submit(limited).result() == {1}
"""
    subprocess.run(
        [sys.executable, "-c", code], check=True, env=os.environ | {"OMP_NUM_THREADS": "2"}
    )


@pytest.mark.large
def test_any_trouble_with_numba_leaves_the_product_to_numpy(tmp_path):
    code = """
import gpucur, numpy as np
from gpucur.fused.stationary import cpu
cpu._COMPILED_FROM = 0
assert np.allclose(gpucur.KernelMatrix(np.ones((400, 2))) @ np.ones(400), 400)
print(cpu._numba_loops() is not None)
"""

    def is_compiled(first="", **settings):
        settings |= {"NUMBA_CACHE_DIR": str(tmp_path)}
        return "True" in subprocess.check_output(
            [sys.executable, "-c", first + code], env=os.environ | settings, text=True
        )

    assert not is_compiled(NUMBA_DISABLE_JIT="1")
    assert not is_compiled("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (999, 999))")
    assert is_compiled()
    for path in tmp_path.rglob("*.nbc"):
        path.write_bytes(b"")
    assert not is_compiled()

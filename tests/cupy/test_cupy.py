"""The real CuPy on the stand-in: devices, streams, settings, sparse input, Dask and counts."""

import cupy
import cupyx
import cupyx.scipy.sparse
import numpy as np
import pytest
import scipy.sparse
from cupy._core import _routines_linalg as compute_types

import gpucur
from benchmarks import launches
from gpucur import KernelMatrix
from gpucur.backends import backend_of
from gpucur.fused.triangular import times_window
from tests.cases import assert_close, best_error, decaying, gaussian, scattered, with_spectrum
from tests.cupy import standin
from tests.cupy.standin.runtime import calls, products
from tests.libraries import da, host

pytestmark = [pytest.mark.usefixtures("lib"), pytest.mark.timeout(400)]

BLOCKS = {"n_blocks": 2, "block_size": 4, "rng": 0}


def everything(A, path):
    """Each public function and method, on a square matrix."""
    K, analysis, linalg = 2 * KernelMatrix(A), gpucur.analysis, gpucur.linalg
    f, g, n = (
        gpucur.cur(A, 3, rng=0),
        gpucur.interpolative(A, 3, method="lu", rng=0),
        gpucur.nystrom(K, 3, rng=0),
    )
    m, low = gpucur.regress(K, A, 3, shift=0.1, exact=True, rng=0), f.truncate(2)
    gpucur.save(path, m)
    assert "CUR" in f._repr_html_() + repr(low)
    yield from (
        f.C,
        f.to_dense(),
        f @ A,
        f.error(A, 2),
        f.impute(f.C),
        low.U,
        low.to_dense(),
        g.coefficients,
    )
    yield from (K @ A, K.diagonal(), n.transform(A), n.solve(A, 0.1), n.logdet(0.1), n.eigh()[0])
    yield from (m.predict(A), m.covariance(A), gpucur.load(path, like=A).variance(A))
    yield from (linalg.qr(A).Q, linalg.svd(A).S, linalg.sketch(A, 2), linalg.randomized_svd(A, 2).S)
    yield from (gpucur.block_cur(A, 2, **BLOCKS).U, linalg.block_product(A, A, **BLOCKS))
    yield from (linalg.block_lstsq(A, A, **BLOCKS), gpucur.leverage_scores(A, 2))
    yield from (analysis.spectrum(A, 2).errors, analysis.coherence(A, 2), analysis.quality(f, A)[0])


def test_an_array_on_a_device_that_is_not_current(tmp_path):
    with cupy.cuda.Device(1):
        A = cupy.asarray(decaying(12, 12))
    assert {X.device.id for X in everything(A, tmp_path / "f")} == {1}
    assert cupy.cuda.Device().id == 0


def test_all_work_stays_on_the_callers_stream(tmp_path):
    state = standin.state()
    with cupy.cuda.Stream(non_blocking=True) as stream:
        state.stream, state.off_stream, before = stream.ptr, 0, state.launches
        list(everything(cupy.asarray(decaying(12, 12)), tmp_path / "f"))
    assert (state.off_stream, state.launches > before + 1000) == (0, True)
    cupy.ones(3) * 2
    state.stream = 0
    assert state.off_stream


def test_tf32_is_set_aside_and_restored():
    A = with_spectrum(60, 40, np.ones(4), np.float32)
    given = cupy.asarray(A)
    compute_types.set_compute_type("f", compute_types.COMPUTE_TYPE_TF32)
    try:
        assert_close(gpucur.cur(given, 4, rng=0).to_dense(), A, 1e-5)
        assert abs(host(given @ given.T) - A @ A.T).max() > 1e-5
    finally:
        compute_types.set_compute_type("f", compute_types.COMPUTE_TYPE_DEFAULT)


def test_a_low_rank_is_no_error_when_cupy_is_told_to_raise():
    with cupyx.errstate(linalg="raise"):
        A = cupy.ones((30, 30))
        assert gpucur.cur(A, 5, rng=0).error(A) < 1e-12 > gpucur.nystrom(A, 5, rng=0).error(A)
        with pytest.raises(np.linalg.LinAlgError):
            cupy.linalg.cholesky(-A)
    assert cupy.isnan(backend_of(A).cholesky_and_inverse(A - 1e-3 * cupy.eye(30))[0]).all()


def test_the_pools_limit_bounds_requests_and_blocks():
    pool, K = cupy.get_default_memory_pool(), KernelMatrix(cupy.ones((10**5, 1)))
    assert K.backend.block_entries == 2**24
    pool.set_limit(pool.total_bytes() + 2**28)
    try:
        assert K.backend.block_entries < 2**24
        with pytest.raises(MemoryError, match="would need"):
            gpucur.nystrom(K, 10**4)
    finally:
        pool.set_limit(0)


def test_a_generator_is_set_up_only_to_draw():
    K = KernelMatrix(cupy.asarray(gaussian((200, 2))))
    calls.clear()
    gpucur.regress(K, K.X[:, 0], shift=0.1, indices=range(9))
    assert not calls["seed"]
    gpucur.nystrom(K, 9, rng=0)
    assert calls["seed"] == 1


@pytest.mark.parametrize("method", ["auto", "greedy", "spectrum_revealing"])
@pytest.mark.parametrize("boolean", [False, True])
def test_a_sparse_matrix_stays_sparse_and_on_the_device(lib, method, boolean):
    S = scipy.sparse.csr_matrix(scattered(50, 40) * (np.arange(40) > 5))
    S.data[::5] = 0
    S = S.astype(bool if boolean else float)
    given, A = cupyx.scipy.sparse.csr_matrix(S), S.toarray() * 1.0
    f = gpucur.cur(given, 5, method=method, rng=0)
    assert lib.owns(f.U)
    np.testing.assert_array_equal(host(f.C.toarray()), A[:, host(f.col_indices)])
    assert float(f.error(given)) == pytest.approx(np.linalg.norm(A - host(f.to_dense())))
    assert float(f.error(given)) < 1.2 * best_error(A, 5)


def on_two_devices(X, rows):
    def moved(chunk, block_id=None):
        with cupy.cuda.Device(block_id[0] % 2):
            return cupy.asarray(chunk)

    return da.from_array(X, (rows, -1)).map_blocks(moved, meta=cupy.empty((0, 0)))


def test_dask_chunks_stay_on_their_devices():
    A, X, y = decaying(), gaussian((90, 2)), gaussian(90)
    calls.clear()
    assert gpucur.cur(on_two_devices(A, 20), 5, rng=0).error(A) < 2 * best_error(A, 5)
    assert calls["gemmEx"] >= 9
    K = KernelMatrix(points := on_two_devices(X, 30), gamma=0.5)
    f = gpucur.nystrom(K, 9, rng=0)
    assert [chunk.compute().device.id for chunk in f.factor.to_delayed().ravel()] == [0, 1, 0]
    local = gpucur.nystrom(KernelMatrix(X, gamma=0.5), indices=f.indices)
    assert_close(f.solve(y, 0.1), local.solve(y, 0.1), 1e-9)
    for given, exact in ((y, True), (on_two_devices(y[:, None], 45)[:, 0], False)):
        m = gpucur.regress(K, given, 9, shift=0.1, exact=exact, rng=0)
        right = gpucur.regress(
            KernelMatrix(X, gamma=0.5), y, shift=0.1, indices=m.indices, exact=exact
        )
        assert_close(m.predict(points).to_delayed()[1].compute(), right.predict(X[30:60]), 1e-8)


def test_dask_chunks_of_another_dtype_or_with_a_mask_stay_on_their_devices():
    X, y, mask = (9 * gaussian((90, 2))).astype(int), gaussian(90), np.arange(90) % 4 > 0
    options = {"shift": 0.1, "indices": [1, 2, 35, 70]}
    K = KernelMatrix(on_two_devices(X, 30), gamma=0.01).masked(mask)
    right = gpucur.regress(KernelMatrix(X, gamma=0.01).masked(mask), y, **options)
    assert_close(gpucur.regress(K, y, **options).predict(X), right.predict(X), 1e-9)


def test_launches_and_waits_stay_within_their_budgets():
    budgets = (400, 8), (400, 8), (300, 11), (600, 12), (80, 1)
    budgets += (1000, 20), (200, 5), (150, 3), (1000, 14), (750, 0)
    for (name, found), budget in zip(launches.counts(), budgets, strict=True):
        assert (np.array(found) <= budget).all(), (name, found)


def test_a_fast_spectrum_in_single_precision_takes_no_svd():
    A = cupy.asarray(with_spectrum(1200, 600, 0.93 ** np.arange(300), np.float32))
    calls.clear()
    gpucur.cur(A, 100, rng=0)
    assert calls["xsyevd"]
    assert not [name for name in calls if "gesvd" in name]


def test_a_product_with_a_kernel_of_few_features_forms_no_block():
    K, x = KernelMatrix(cupy.asarray(gaussian((700, 3)))), cupy.ones(700)
    m = gpucur.regress(K, x, 9, shift=0.1, method="uniform", rng=0)
    K @ x, m.predict(K.X), products.clear()
    K @ x, m.predict(K.X)
    assert not products
    KernelMatrix(cupy.asarray(gaussian((700, 70)))) @ x
    assert products


def test_single_precision_takes_no_large_double_precision_product(monkeypatch):
    monkeypatch.setattr("gpucur.linalg.precision._MOST_WORK", 60**3)
    X = cupy.asarray(gaussian((6000, 3), np.float32))
    products.clear()
    gpucur.nystrom(KernelMatrix(X), 30, rng=0).solve(X, 0.1)
    gpucur.regress(KernelMatrix(X), X[:, 0], 30, shift=0.1, rng=0).variance(X)
    assert max(np.prod(sizes) for sizes, dtype in products if dtype == np.float64) < 70**3


def test_no_factorisation_loops_over_a_batch():
    A = cupy.asarray(
        np.stack([with_spectrum(90, 60, 0.5 ** np.arange(60), seed=seed) for seed in range(3)])
    )
    calls.clear()
    gpucur.linalg.qr(A), gpucur.linalg.svd(A), gpucur.cur(A, 40, rng=0)
    gpucur.nystrom(A @ A.mT, 40, core="modified", rng=0)
    assert calls["dsyevjBatched"]
    assert not {"dgeqrf", "dgesvd", "dpotrf", "xsyevd"} & set(calls)


def test_the_memory_check_follows_the_free_memory():
    K, state = KernelMatrix(cupy.ones((20_000, 2))), standin.state()
    before, state.allocated = state.allocated, state.capacity - 2**22
    try:
        with pytest.raises(MemoryError, match="would need"):
            gpucur.nystrom(K, 5000)
    finally:
        state.allocated = before


def test_a_product_with_some_columns_of_the_factor_copies_none():
    X, R = cupy.asarray(gaussian((3, 9))), cupy.asarray(gaussian((20, 50)))
    assert standin.counted(lambda: times_window(X, R[:9, 7:30])).launches == 1
    assert_close(times_window(X, R[:9, 7:30]), host(X) @ host(R)[:9, 7:30], 1e-14)

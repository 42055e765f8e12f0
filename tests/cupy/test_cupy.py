"""The CuPy back end on the test double, and its CUDA source under the real NVRTC."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from cupy_backends.cuda.libs import nvrtc

import gpucur
from gpucur import check
from gpucur.backends import backend_of
from gpucur.fused import launch, squared_norms
from gpucur.fused.greedy import greedy_update
from gpucur.fused.sparse_product import SparseSketch, sparse_product
from gpucur.fused.stationary import stationary
from gpucur.fused.stationary.cuda import PROFILES
from tests.cases import (
    PIVOTING,
    TRACEABLE,
    assert_close,
    best_error,
    eps,
    gaussian,
    scattered,
    with_spectrum,
)
from tests.cupy import double, sparse_double
from tests.libraries import host, library


@pytest.fixture
def lib():
    return library("cupy-double")


@pytest.fixture(params=[np.float32, np.float64])
def real(request):
    return request.param


def counted(what, function):
    function()  # The first call checks the kernels.
    before = double.counts[what]
    function()
    return double.counts[what] - before


def test_the_double_is_strict(lib):
    x = lib.array(np.eye(2))
    xp = backend_of(x).xp
    for misuse in (lambda: x + np.eye(2), lambda: np.asarray(x), lambda: xp.linalg.eigh(np.eye(2))):
        with pytest.raises(TypeError):
            misuse()
    with pytest.raises(TypeError, match="upper"):
        launch.cupy.linalg.cholesky(x, upper=True)
    with pytest.raises(AttributeError):
        launch.cupy.random.default_rng(0).choice(3)
    assert counted("waits", lambda: bool(x[0, 0])) == 1
    assert counted("batch loops", lambda: xp.linalg.qr(x[None])) == 1


def compile_with_nvrtc(source):
    program = nvrtc.createProgram(source, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, ["-arch=sm_80"])
        return nvrtc.getCUBIN(program)
    finally:
        nvrtc.destroyProgram(program)


def test_nvrtc_compiles_every_kernel(lib, real):
    folders = [path.parent.name for path in Path(launch.__file__).parent.glob("*/kernel.cu")]
    assert len(folders) >= 4
    for folder in folders:
        source = launch.source(folder, real.__name__)
        assert folder.encode() in compile_with_nvrtc(source)
    with pytest.raises(nvrtc.NVRTCError):
        compile_with_nvrtc(source.replace("THREAD(count);", "undeclared;"))


def assert_like_twin(operation, dtype, *arguments):
    assert counted("launches", lambda: operation(*arguments)) == 1
    found, expected = operation(*arguments), operation.__wrapped__(*arguments)
    for x, y in zip(found, expected, strict=True):
        np.testing.assert_allclose(host(x), host(y), rtol=200 * eps(dtype), atol=200 * eps(dtype))


@pytest.mark.parametrize("batch", [(), (2, 3)])
def test_each_kernels_source_matches_its_twin(lib, real, batch):
    def draw(*shape, seed=0):
        return lib.array(gaussian((*batch, *shape), real, seed))

    for profile in PROFILES:
        points = draw(5, 37).mT, draw(300, 5, seed=1), draw(1, 5), draw(1, 5, seed=2) / 2
        assert_like_twin(stationary, real, *points, profile)
    vectors = [draw(300, seed=seed) for seed in range(5)]
    pivot = lib.array(np.full((*batch, 1), 299))
    assert_like_twin(greedy_update, real, *vectors, draw(1), pivot, 1e6)
    sources = np.argsort(gaussian((5, 2, 7))) + 7 * np.arange(5)[:, None, None]
    sketch = lib.array(sources), lib.array(gaussian(sources.shape, real) * (sources < 33))
    for X, transposed in ((draw(33, 50), False), (draw(100, 33)[..., ::-2, :], True)):
        assert_like_twin(sparse_product, real, X, transposed, SparseSketch(*sketch))
    for X in (draw(3, 9000), draw(70, 90)[..., ::2, ::-3], draw(1, 1)):
        for axis in (-1, -2):
            assert_like_twin(squared_norms, real, X, axis)


@pytest.mark.parametrize("fault", [("exp(-r)", "exp(r)"), ("exp(-r)", "undeclared")])
def test_a_faulty_kernel_warns_once_and_its_twin_takes_over(lib, monkeypatch, fault):
    source = launch.source
    monkeypatch.setattr(launch, "source", lambda *which: source(*which).replace(*fault))
    X = gaussian((9, 2))
    try:
        launch.verified.cache_clear(), launch._kernel.cache_clear()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for _ in range(2):
                found = gpucur.KernelMatrix(lib.array(X), gamma=1).to_dense()
            status = check.main(("cupy",))
        assert sum("'stationary' failed its check" in str(w.message) for w in caught) == 1
        assert_close(found, gpucur.KernelMatrix(X, gamma=1).to_dense(), 1e-14)
        assert status == 1
    finally:
        launch.verified.cache_clear(), launch._kernel.cache_clear()


def test_the_install_check_passes(lib):
    assert check.main(("cupy", "torch")) == 0


@pytest.mark.parametrize("method", ["auto", "greedy", "spectrum_revealing", "near_optimal"])
def test_a_sparse_matrix_stays_sparse_and_on_the_device(lib, method, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupyx.scipy.sparse", sparse_double.MODULE)
    A = scattered(50, 40) * (np.arange(40) > 5)
    S = sparse_double.csr_matrix(scipy.sparse.csr_matrix(A))
    f = gpucur.cur(S, 5, method=method, rng=0)
    assert lib.owns(f.U)
    np.testing.assert_array_equal(host(f.C.toarray()), A[:, host(f.col_indices)])
    assert float(f.error(S)) == pytest.approx(np.linalg.norm(A - host(f.to_dense())))
    assert float(f.error(S)) < 1.2 * best_error(A, 5)


@pytest.mark.parametrize("method", TRACEABLE)
def test_selection_does_not_wait_at_each_step(lib, method):
    A = with_spectrum(900, 700, 1 / np.arange(1, 401))
    given, sizes = lib.array(A), (70, 140) if method in PIVOTING else (10, 30)
    few, many = (
        counted("waits", lambda k=k: gpucur.cur(given, k, method=method, rng=0)) for k in sizes
    )
    # Pivoted QR looks once in 16 steps, and maxvol once in 4 swaps.
    assert many - few <= {"qr": 60, "maxvol": 30}.get(method, 0)
    f = gpucur.cur(given, sizes[0], method=method, rng=0)
    assert float(f.error(given)) < 2.5 * best_error(A, sizes[0])


def test_nystrom_does_not_wait_at_each_pivot(lib):
    K = gpucur.KernelMatrix(lib.array(gaussian((13000, 8))))
    assert counted("waits", lambda: gpucur.nystrom(K, 500, rng=0)) < 100


def test_no_factorisation_loops_over_a_batch(lib):
    A = lib.array(
        np.stack([with_spectrum(90, 60, 0.5 ** np.arange(60), seed=seed) for seed in range(3)])
    )
    for function in (
        gpucur.linalg.qr,
        gpucur.linalg.svd,
        lambda A: gpucur.cur(A, 40, rng=0),
        lambda A: gpucur.leverage_scores(A, 40, rng=0),
        lambda A: gpucur.nystrom(A @ A.mT, 40, core="modified", rng=0),
    ):
        assert counted("batch loops", lambda function=function: function(A)) == 0

"""The CUDA source: under the real NVRTC, and on the stand-in against its portable twins."""

import warnings
from pathlib import Path

import cupy
import numpy as np
import pytest
from cupy_backends.cuda.libs import nvrtc

import gpucur
from gpucur import check, kernels
from gpucur.fused import elimination, greedy, householder_lq, launch, lu_pivots, squared_norms
from gpucur.fused.conditional import conditional
from gpucur.fused.factorisations.batched import batched_lq
from gpucur.fused.nearest import nearest
from gpucur.fused.sparse_product import SparseSketch, sparse_product
from gpucur.fused.stationary import Radial, stationary, stationary_product
from gpucur.fused.stationary.cuda import macros
from tests.cases import assert_close, eps, gaussian
from tests.cupy import standin
from tests.cupy.standin.runtime import calls

pytestmark = pytest.mark.usefixtures("lib")
KERNELS = (
    kernels.RBF(),
    kernels.Laplacian(),
    kernels.Matern(nu=0.5),
    kernels.Matern(nu=2.5),
    kernels.RationalQuadratic(),
)
PROFILES = [kernel._profile for kernel in KERNELS]


@pytest.fixture(params=[np.float32, np.float64])
def real(request):
    return request.param


@pytest.fixture(params=["forward", "reversed", "shuffled"])
def order(request):
    standin.state().order = request.param_index
    yield
    standin.state().order = 0


@pytest.fixture
def tampered(monkeypatch):
    """Replace a text in every source."""
    source = launch.source

    def replace(old, new):
        monkeypatch.setattr(launch, "source", lambda *which: source(*which).replace(old, new))
        launch.verified.cache_clear(), launch._kernel.cache_clear()

    yield replace
    launch.verified.cache_clear(), launch._kernel.cache_clear()


def compile_with_nvrtc(source):
    program = nvrtc.createProgram(source, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, ["-arch=sm_80"])
        return nvrtc.getCUBIN(program)
    finally:
        nvrtc.destroyProgram(program)


def test_nvrtc_compiles_every_source(real):
    folders = [path.parent.name for path in Path(launch.__file__).parent.glob("*/kernel.cu")]
    assert len(folders) >= 6
    for folder in folders:
        source = launch.source(folder, real.__name__, (*macros(PROFILES[-1]), ("COUNT", 32)))
        assert compile_with_nvrtc(source)
    with pytest.raises(nvrtc.NVRTCError):
        compile_with_nvrtc(f"{source} undeclared;")


def assert_like(found, expected, dtype):
    for x, y in zip(*(r if isinstance(r, tuple) else (r,) for r in (found, expected)), strict=True):
        assert_close(x, y.get(), 500 * eps(dtype))


def assert_like_twin(operation, dtype, *arguments, twin=None):
    twin = twin or operation.__wrapped__
    assert standin.counted(lambda: operation(*arguments)).launches <= 12
    assert_like(operation(*arguments), twin(*arguments), dtype)


@pytest.mark.usefixtures("order")
@pytest.mark.parametrize("batch", [(), (2, 3)])
def test_each_plain_kernel_matches_its_twin(real, batch):
    def draw(*shape, seed=0):
        return cupy.asarray(gaussian((*batch, *shape), real, seed))

    for profile, features in zip(PROFILES, (5, 40, 5, 5, 5), strict=True):
        shape = profile.shape_slope and abs(draw(1, 1))
        radial = Radial(draw(1, features, seed=2) / features, draw(1, features), shape, profile)
        arguments = draw(features, 37).mT, draw(300, features, seed=1), radial
        assert_like_twin(stationary, real, *arguments)
        assert_like_twin(
            stationary_product, real, *arguments, draw(3, 300),
            twin=lambda *x: x[-1] @ stationary.__wrapped__(*x[:-1]).mT,
        )  # fmt: skip
    line = cupy.asarray(np.broadcast_to(np.arange(300, dtype=real)[:, None], (*batch, 300, 2)))
    assert_like_twin(nearest, real, line, line[..., ::-1, :] + 0.25, line[..., 0].astype(int), 9)
    sources = np.argsort(gaussian((5, 2, 7))) + 7 * np.arange(5)[:, None, None]
    sketch = cupy.asarray(sources), cupy.asarray(gaussian(sources.shape, real) * (sources < 33))
    for X, transposed in ((draw(33, 50), False), (draw(100, 33)[..., ::-2, :], True)):
        assert_like_twin(sparse_product, real, X, transposed, SparseSketch(*sketch))
    for X in (draw(3, 9000), draw(70, 90)[..., ::2, ::-3], draw(1, 1)):
        for axis in (-1, -2):
            assert_like_twin(squared_norms, real, X, axis)
    if not batch:
        assert_like_twin(lu_pivots, real, draw(30, 40))


def loops(real):
    """For each kernel with barriers: its operation, its twin, and more candidates than threads."""
    Y, ones = cupy.asarray(gaussian((2, 30, 300), real)) / 6, cupy.ones((2, 300), real)
    H, N = Y.mT @ Y, (Y.mT * cupy.linspace(0.1, 1, 30, dtype=real)) @ Y
    f, g = (X.diagonal(0, -2, -1) for X in (N, H))
    scores = greedy.Scores(f, g, ones / 10, ones / 50, ones / 20)
    yield greedy.gram_steps, greedy.gram_steps.__wrapped__, (H, N, scores, 9)
    for in_order in (True, False):
        arguments = H, g, g / 1000, g / 1.3, in_order, 20
        yield elimination.eliminate, elimination.eliminate.__wrapped__, arguments
    places = cupy.asarray(np.arange(240).reshape(2, 3, 40) % 31 - 1)
    for size in (40, 5):
        Z = cupy.asarray(gaussian((2, 3, size + 1, 50), real)) / 7
        block, shifts = Z @ Z.mT + cupy.eye(size + 1, dtype=real), abs(Z[..., 1:, 0])
        arguments = block, shifts, Y[..., :37] / 9, places[..., :size], Y[:, :3, 50:87] / 9, 35
        yield conditional, conditional.__wrapped__, arguments
    for X in (Y, Y.mT):
        yield householder_lq, batched_lq, (X,)


@pytest.mark.usefixtures("order")
def test_each_loop_matches_its_twin_in_any_order_of_its_threads(real):
    for operation, twin, arguments in loops(real):
        assert_like_twin(operation, real, *arguments, twin=twin)
    X, weights = cupy.asarray(gaussian((2, 9, 12), real)), cupy.ones((2, 12), real)
    X /= cupy.linalg.norm(X, axis=-1, keepdims=True)
    # In single precision, rounding decides the twin's last step among these dependent rows.
    right = greedy.backward_steps.__wrapped__(X.astype(float), weights.astype(float), 1e-3, 4)
    assert_like(greedy.backward_steps(X, weights, 1e-3, 4), right, real)


def test_a_few_large_items_are_left_to_cusolver():
    for items, expected in ((2, 2), (3, 0)):
        X = cupy.asarray(gaussian((items, 128, 128)))
        calls.clear()
        L, Q = householder_lq(X)
        assert calls["dgeqrf"] == expected
        assert_close(L @ Q, X.get(), 1e-13)


@pytest.mark.parametrize(
    "barrier", ["overlap = z[p] / (2 * total);", "sqrt(residual[p] + shift[p]);", "/ top) / size;"]
)
def test_the_stand_in_exposes_a_missing_barrier(tampered, barrier):
    tampered(f"{barrier}\n        __syncthreads();", barrier)
    failures = 0
    for standin.state().order in (2, 1, 0):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                for operation, twin, arguments in loops(np.float64):
                    assert_like(operation(*arguments), twin(*arguments), np.float64)
            except AssertionError:
                failures += 1
        failures += len(caught)
    assert failures


@pytest.mark.parametrize("fault", ["exp(-v0)", "undeclared"])
def test_a_faulty_kernel_warns_once_and_its_twin_takes_over(tampered, fault):
    tampered("exp(v0)", fault)
    X = gaussian((9, 2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            found = gpucur.KernelMatrix(cupy.asarray(X), gamma=1).to_dense()
        status = check.main(("cupy",))
    assert sum("'stationary' failed its check" in str(w.message) for w in caught) == 1
    assert_close(found, gpucur.KernelMatrix(X, gamma=1).to_dense(), 1e-14)
    assert status == 1

"""Our CUDA kernels against their portable twins, on a GPU or on the stand-in for one."""

import math

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from gpucur import kernels
from gpucur.backends import backend_of
from gpucur.fused import (
    elimination,
    fusible,
    greedy,
    householder_lq,
    lu_pivots,
    squared_norms,
    vector_norms,
)
from gpucur.fused.conditional import conditional
from gpucur.fused.factorisations.batched import batched_lq
from gpucur.fused.nearest import nearest
from gpucur.fused.sparse_product import SparseSketch, sparse_product
from gpucur.fused.stationary import Radial, stationary, stationary_product, stationary_slopes
from tests.cases import assert_close, eps, gaussian
from tests.cupy import standin
from tests.libraries import NAMES, library, optional

ON_STANDIN = "cupy-standin" in NAMES
cupy = optional("cupy") if {"cupy", "cupy-standin"} & set(NAMES) else None
pytestmark = [pytest.mark.gpu, pytest.mark.every_case, pytest.mark.usefixtures("lib")]
KERNELS = (
    kernels.RBF(),
    kernels.Laplacian(),
    kernels.Matern(nu=0.5),
    kernels.Matern(nu=2.5),
    kernels.RationalQuadratic(),
)
PROFILES = [kernel._profile for kernel in KERNELS]


@pytest.fixture(params=[name for name in NAMES if name.startswith("cupy")])
def lib(request):
    return library(request.param)


@pytest.fixture(params=[np.float32, np.float64])
def real(request):
    return request.param


@pytest.fixture(params=["forward", "reversed", "shuffled"] if ON_STANDIN else ["the device's"])
def order(request):
    if ON_STANDIN:
        standin.state().order = request.param_index
    yield
    if ON_STANDIN:
        standin.state().order = 0


def assert_like(found, expected, dtype):
    for x, y in zip(*(r if isinstance(r, tuple) else (r,) for r in (found, expected)), strict=True):
        if y is not None:
            assert_close(x, y.get(), 500 * eps(dtype))


def assert_like_twin(operation, dtype, *arguments, twin=None):
    twin = twin or operation.__wrapped__
    if ON_STANDIN:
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
        if features <= 32:
            for for_each in (False, True):
                assert_like_twin(stationary_slopes, real, abs(draw(37, 300)), *arguments, for_each)
    line = cupy.asarray(np.broadcast_to(np.arange(300, dtype=real)[:, None], (*batch, 300, 2)))
    assert_like_twin(nearest, real, line, line[..., ::-1, :] + 0.25, line[..., 0].astype(int), 9)
    sources = np.argsort(gaussian((5, 2, 7))) + 7 * np.arange(5)[:, None, None]
    sketch = cupy.asarray(sources), cupy.asarray(gaussian(sources.shape, real) * (sources < 33))
    for X, transposed in ((draw(33, 50), False), (draw(100, 33)[..., ::-2, :], True)):
        assert_like_twin(sparse_product, real, X, transposed, SparseSketch(*sketch))
    for X in (draw(4, 9000), draw(70, 90)[..., ::2, ::-3], draw(1, 1)):
        for axis in (-1, -2):
            assert_like_twin(squared_norms, real, X, axis)
            for scale in (1e-30, 1e30) if real is np.float32 else ():
                assert_like_twin(vector_norms, real, X * scale, axis)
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


@pytest.mark.usefixtures("order")
@pytest.mark.parametrize("queries", [1, 300])
def test_few_queries_share_the_points_out_and_find_the_same(queries):
    P, Q = gaussian((3000, 3)), gaussian((queries, 3), seed=1)
    limits = np.linspace(3000, 2, queries).astype(int)
    distances = np.where(np.arange(3000) < limits[:, None], cdist(Q, P), np.inf)
    right = np.where(np.sort(distances)[:, :9] < np.inf, np.argsort(distances)[:, :9], -1)
    np.testing.assert_array_equal(nearest(*map(cupy.asarray, (P, Q, limits)), 9).get(), right)


def formulas(X, row, places, number, nothing, *, axis):
    """Each operation that a fusible function may use."""
    backend = backend_of(X)
    xp, flags = backend.xp, (row > X) & ~(X <= -1) | (X == 0)
    curved = xp.log1p(xp.abs(X)) ** 0.5 - xp.log(row**2) / number + xp.sqrt(2 - -xp.abs(row))
    picked = backend.take(row, places) if X.ndim == 2 else backend.take(X, places[None, None, :])
    return (
        xp.where(flags, curved, -math.inf),
        xp.maximum(X, 0.1) * xp.minimum(row, number * 2),
        xp.sum(X * row, axis=axis, keepdims=True) + xp.max(-xp.abs(X), axis=axis, keepdims=True),
        xp.min(backend.cast(flags, places.dtype) + 5, axis=axis) * 130 // 100,
        xp.any(flags & (X != 1), axis=axis) & xp.all(xp.isfinite(row) | flags),
        xp.count_nonzero(flags, axis=axis),
        picked + 1,
        (X + 1)[..., :1] * (X[..., :2] @ X[..., :2].mT),
        nothing,
    )


@pytest.mark.parametrize("axis", [-1, -2])
@pytest.mark.parametrize("shape", [(4, 7), (2, 3, 7), (2, 40_000)], ids=str)
def test_a_fusible_function_gives_what_numpy_gives_in_fewer_launches(real, shape, axis):
    X, row = gaussian(shape, real), gaussian(shape[-1], real, seed=1)
    X[..., 0, 3] = np.nan
    arrays, rest = (X, row, np.array([6, 0, -1, 6])), (0.3, None)
    given = list(map(cupy.asarray, arrays))
    found, right = fusible(formulas)(*given, *rest, axis=axis), formulas(*arrays, *rest, axis=axis)
    assert found[-1] is None
    for own, other in zip(found[:-1], right[:-1], strict=True):
        assert own.dtype == other.dtype
        np.testing.assert_allclose(own.get() * 1, other * 1, 2000 * eps(real), 50 * eps(real))
    if ON_STANDIN:
        counts = [
            standin.counted(lambda f=f: f(*given, *rest, axis=axis)).launches
            for f in (fusible(formulas), formulas)
        ]
        assert counts[0] < 0.5 * counts[1]


@pytest.mark.parametrize("batch", [(), (1,), (2, 3)])
def test_a_cholesky_factor_and_its_inverse_or_nan(dtype, batch):
    X = gaussian((*batch, 9, 30), dtype)
    G = X @ X.conj().mT
    factorise = backend_of(cupy.ones(1)).cholesky_and_inverse
    L, inverse = factorise(cupy.asarray(G))
    assert_close(L, np.linalg.cholesky(G), 50 * eps(dtype))
    assert_close(inverse, np.linalg.inv(np.linalg.cholesky(G)), 50 * eps(dtype))
    G[(*[0] * len(batch), 4, 4)] = -1
    for factor in factorise(cupy.asarray(G)):
        failed = np.isnan(factor.get()[..., -1, -1]).ravel()
        assert failed.tolist() == [True] + [False] * (len(failed) - 1)

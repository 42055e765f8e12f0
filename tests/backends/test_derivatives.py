"""Every differentiable verb, in both modes and in second order, against finite differences."""

import sys
from unittest import mock

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpucur
from gpucur import KernelMatrix, kernels, regress
from gpucur.backends import backend_of
from tests.cases import gaussian
from tests.libraries import NAMES, library

X, y, NEW = gaussian((16, 5)), gaussian(16, seed=1), gaussian((3, 5), seed=2)
LANDMARKS = [0, 3, 6, 9]


def matrix(t, P):
    """The one parameter reaches the amplitude, a length scale, a period, alpha and the points."""
    kernel = t * kernels.Matern(t + backend_of(t).asarray(np.arange(5.0)), 2.5)
    kernel *= kernels.Periodic(2.0, 3 * t, columns=[0]) + kernels.RationalQuadratic(2.0, t)
    return KernelMatrix(P + t * backend_of(t).asarray(X[::-1] / 9), kernel=kernel)


def model(t, P, **options):
    m = regress(matrix(t, P), y, shift=t / 5, indices=LANDMARKS, intercept=True, **options)
    return m.log_likelihood() + m.predict(P[:3] * 1).sum() + m.variance(P[:3] * 1).sum()


VERBS = {
    "product": lambda t, P: (matrix(t, P) @ y.tolist()).sum(),
    "regress": model,
    "neighbours": lambda t, P: model(t, P, neighbors=15),
    "exact": lambda t, P: model(t, P, exact=True),
    "nystrom": lambda t, P: gpucur.nystrom(matrix(t, P), indices=LANDMARKS).solve(y.tolist(), t)[0],
    "cur": lambda t, P: (
        gpucur.cur(matrix(t, P), col_indices=LANDMARKS, row_indices=LANDMARKS).to_dense().sum()
    ),
    "interpolative": lambda t, P: (
        gpucur.interpolative(matrix(t, P), 3, method="qr").to_dense().sum()
    ),
    "block_cur": lambda t, P: (
        gpucur.block_cur(matrix(t, P), 2, n_blocks=1, block_size=16, row_indices=LANDMARKS, rng=0)
        .to_dense()
        .sum()
    ),
    "leverage": lambda t, P: gpucur.leverage_scores(matrix(t, P), 2, method="exact")[0],
    "linalg": lambda t, P: (
        gpucur.linalg.svd(matrix(t, P)).S[0] + abs(gpucur.linalg.qr(matrix(t, P)).R).sum()
    ),
}


LIBRARIES = [name for name in ("jax", "torch") if name in NAMES]
#: JAX takes seconds to compile each.
CASES = [
    pytest.param(name, verb, marks=[pytest.mark.large] * (name == "jax" and verb != "product"))
    for name in LIBRARIES
    for verb in VERBS
]


def transforms(name):
    """Each takes a function of t and P, and gives its first or second derivative in t."""
    if name == "jax":
        return jax.grad, jax.jacfwd, lambda f: jax.jacfwd(jax.grad(f))
    func = sys.modules["torch"].func
    return func.grad, func.jacfwd, func.hessian


@pytest.mark.every_case
@pytest.mark.parametrize(("differentiating", "verb"), CASES)
def test_derivatives_of_each_mode_and_order_are_right_near_and_far(differentiating, verb):
    name, function, array = differentiating, VERBS[verb], library(differentiating).array
    derivatives = [
        (jax.jit if name == "jax" else lambda f: f)(f(function)) for f in transforms(name)
    ]

    @settings(max_examples=3)
    @given(st.floats(0.8, 1.5), st.sampled_from([1e4, 0]))
    def check(t, gap):
        P = X + gap * (np.arange(16) % 2)[:, None] * np.eye(5)[1]
        behind, here, ahead = (function(np.array(t + step), P) for step in (-1e-3, 0, 1e-3))
        right = *[(ahead - behind) / 2e-3] * 2, (ahead - 2 * here + behind) / 1e-6
        found = [float(derivative(array(np.array(t)), array(P))) for derivative in derivatives]
        assert found == pytest.approx(right, rel=2e-3, abs=1e-4)

    check()


def bursts(scale, t, nu):
    K = KernelMatrix(t, kernel=kernels.Matern(scale, nu) if nu else kernels.RBF(scale))
    return regress(
        K, np.sin(np.arange(200) / 9), shift=0.1, indices=range(0, 200, 9)
    ).log_likelihood()


def raised_bound(scale, t, y):
    """The part of Titsias's bound that depends on the scale, with float32's jitter in float64."""
    C = np.exp(-((t[::20] - t.T) ** 2) / (2 * scale**2))
    jitter = 4 * np.finfo(np.float32).eps * len(C) ** 0.5
    R = np.linalg.solve(np.linalg.cholesky(C[:, ::20] + jitter * np.eye(len(C))), C) / 0.1
    M = np.eye(len(C)) + R @ R.T
    return (y @ R.T @ np.linalg.solve(M, R @ y) / 0.01 + np.sum(R**2) - np.linalg.slogdet(M)[1]) / 2


@pytest.mark.parametrize("differentiating", LIBRARIES)
def test_crowded_landmarks_do_not_magnify_the_rounding_of_a_slope(differentiating):
    def likelihood(scale, t, y):
        K = KernelMatrix(t, length_scale=scale)
        return regress(K, y, shift=0.01, indices=range(0, 2000, 20)).log_likelihood()

    slope = transforms(differentiating)[0](likelihood)
    slope = jax.jit(slope) if differentiating == "jax" else slope
    for seed in range(4):
        t = np.float32(np.sort(np.random.default_rng(seed).uniform(0, 50, (2000, 1)), axis=0))
        y = np.float32(np.sin(t[:, 0]) + 0.1 * gaussian(2000, seed=seed + 9))
        ends = [raised_bound(s, t.astype(float), y.astype(float)) for s in (0.9999, 1.0001)]
        found = slope(*map(library(differentiating).array, (np.ones((), np.float32), t, y)))
        assert float(found) == pytest.approx((ends[1] - ends[0]) / 2e-4, rel=0.02)


@pytest.mark.parametrize("nu", [None, 0.5])
@pytest.mark.parametrize("differentiating", LIBRARIES)
def test_single_precision_slopes_on_a_long_series_with_near_duplicates(differentiating, nu):
    name = differentiating
    t = np.float32(np.arange(200) // 2 / 4 + 1e-6 * gaussian(200) + 1e4 * (np.arange(200) > 99))[
        :, None
    ]
    right = (bursts(1 + 1e-5, t.astype(float), nu) - bursts(1 - 1e-5, t.astype(float), nu)) / 2e-5
    arguments = (library(name).array(Z) for Z in (np.ones((), np.float32), t))
    slope = transforms(name)[0](lambda scale, t: bursts(scale, t, nu))
    assert float((jax.jit(slope) if name == "jax" else slope)(*arguments)) == pytest.approx(
        right, rel=0.01
    )


@pytest.fixture
def torch(eager):
    return sys.modules["torch"]


def test_pytorchs_plain_autograd_has_dual_tensors_and_hessians(torch):
    t, P = torch.tensor(1.2, dtype=torch.float64), torch.tensor(X)
    slope, _, curvature = (f(VERBS["exact"])(t, P) for f in transforms("torch"))
    assert torch.autograd.functional.hessian(lambda t: VERBS["exact"](t, P), t) == pytest.approx(
        float(curvature)
    )
    with torch.autograd.forward_ad.dual_level():
        value = VERBS["exact"](torch.autograd.forward_ad.make_dual(t, t * 0 + 1), P)
        assert torch.autograd.forward_ad.unpack_dual(value).tangent == pytest.approx(float(slope))
    with pytest.raises(NotImplementedError, match="Forward mode over"):
        torch.func.jacfwd(torch.func.jacfwd(VERBS["regress"]))(t, P)


def test_pytorch_terms_whose_points_start_equal_each_get_their_gradient(torch):
    def likelihood(P, Q):
        K = KernelMatrix(P, gamma=0.1) + KernelMatrix(Q, kernel="matern", length_scale=1.0)
        return regress(K, y, shift=0.1, indices=LANDMARKS).log_likelihood()

    assert torch.autograd.gradcheck(
        likelihood, [torch.tensor(X, requires_grad=True) for _ in "PQ"], fast_mode=True
    )


def test_pytorchs_backward_pass_runs_at_full_precision_and_restores_the_setting(torch):
    seen, t = set(), torch.tensor(1.2, dtype=torch.float64, requires_grad=True)

    class Watch(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            if "mm" in str(operation):
                seen.add(torch.get_float32_matmul_precision())
            return operation(*args, **(kwargs or {}))

    total = sum(verb(t, torch.tensor(X)) for verb in VERBS.values())
    torch.set_float32_matmul_precision("high")
    try:
        with Watch():
            torch.autograd.grad(total, t, create_graph=True)[0].backward()
        assert (seen, torch.get_float32_matmul_precision()) == ({"highest"}, "high")
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("what", ["laplacian", "product", "exact"])
def test_pytorch_keeps_no_term_of_a_distance_and_no_whole_kernel(torch, what):
    points, held = torch.randn(1500, 40), {}

    def pack(tensor):
        held[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        scale = torch.tensor(9.0, requires_grad=True)
        K = KernelMatrix(points, kernel=what if what == "laplacian" else "rbf", length_scale=scale)
        if what == "product":
            result = K @ points[:, 0]
        else:
            result = regress(
                K, points[:, 0], shift=1.0, indices=range(40), exact=what == "exact"
            ).predict(points[:2])
    result.sum().backward()
    assert scale.grad
    assert sum(held.values()) < 15 * points.nbytes


def test_pytorchs_lack_of_memory_is_not_blamed_on_the_kernel(torch):
    failure = mock.patch.object(torch.linalg, "cholesky_ex", side_effect=torch.OutOfMemoryError)
    with failure, pytest.raises(torch.OutOfMemoryError):
        model(torch.tensor(1.0).double(), torch.tensor(X))


def test_pytorch_asks_for_no_double_precision_on_a_device_without_it(torch):
    kind, points = type(backend_of(torch.ones(1))), torch.tensor(X).float()
    plain = kind.asarray

    def asarray(*arguments):
        found = plain(*arguments)
        assert found.dtype != torch.float64
        return found

    with mock.patch.multiple(kind, asarray=asarray, double_dtype=lambda _, dtype: dtype):
        m = regress(2.0 * KernelMatrix(points, gamma=0.1), y, shift=np.full(16, 0.5), landmarks=NEW)
        assert m.predict(NEW.tolist()).dtype == torch.float32

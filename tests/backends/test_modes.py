"""Other libraries' modes, caches and devices do not change the answer."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.gaussian_process.kernels import Matern

import gpucur
from gpucur import KernelMatrix, analysis, linalg
from tests.backends.test_transforms import assert_matches_differences, cuda_text
from tests.cases import assert_close, gaussian

X = gaussian((30, 2))
BLOCKS = {"n_blocks": 2, "block_size": 4, "rng": 0}


def everything_of(model, X):
    parts = model.predict(X), model.leave_one_out(X, X), model.update(X, X).sample(X, 1, rng=0)
    return sum(part.sum() for part in parts) + model.covariance(X) + model.log_likelihood()


#: Every public function that `jit` allows, as a function of a kernel matrix.
CALLS = {
    "cur": lambda K: gpucur.cur(K, 2, method="lu", rng=0).impute(K.X),
    "given": lambda K: gpucur.cur(K, col_indices=[0], row_indices=[1], core="intersection").U,
    "interpolative": lambda K: gpucur.interpolative(K, 2, method="lu", rng=0).truncate(1) @ K.X,
    "nystrom": lambda K: gpucur.nystrom(K, 2, rng=0).transform(K.X),
    "regress": lambda K: everything_of(gpucur.regress(K.on(K.X), K.X, 2, shift=9.0, rng=0), K.X),
    "neighbours": lambda K: everything_of(
        gpucur.regress(K.on(K.X), K.X, 2, shift=9.0, neighbors=3, exact=True, tol=1e-3, rng=0), K.X
    ),
    "kernels": lambda K: K.kernel(K.X) + K.kernel.gradient(K.to_dense(), K.X)["gamma"],
    "block_cur": lambda K: gpucur.block_cur(K, 2, **BLOCKS).error(K),
    "block_product": lambda K: linalg.block_product(K, K.X, **BLOCKS),
    "block_lstsq": lambda K: linalg.block_lstsq(K, K.X, **BLOCKS),
    "factorisations": lambda K: linalg.svd(K).S + linalg.qr(K).R,
    "pivoted_qr": lambda K: linalg.pivoted_qr(K, 2, rng=0).R,
    "sketch": lambda K: linalg.sketch(K, 3, rng=0),
    "randomized_svd": lambda K: linalg.randomized_svd(K, 2, rng=0).S,
    "leverage_scores": lambda K: gpucur.leverage_scores(K, 2, method="exact"),
    "spectrum": lambda K: analysis.spectrum(K, 2).errors + analysis.stable_rank(K),
    "coherence": lambda K: (
        analysis.coherence(K, 2) + analysis.block_stable_rank(K, 2, block_size=4)
    ),
    "block scores": lambda K: analysis.block_leverage_scores(K, 2, block_size=4),
    "measures": lambda K: (
        analysis.quality(f := gpucur.interpolative(K, 2, method="lu", rng=0), K).frobenius
        + analysis.estimate_error(f, K, rng=0)
        + analysis.spectral_gap_bounds(f, K).frobenius
    ),
    "matrix": lambda K: (K @ K.X)[:, 0] + K.diagonal() + K.to_dense()[0],
}


@pytest.mark.parametrize("name", CALLS)
def test_every_jax_product_asks_for_the_highest_precision(name):
    text = cuda_text(lambda X: CALLS[name](KernelMatrix(X, X, kernel="poly")), (24, 2))
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("name", CALLS)
def test_pytorchs_lower_precision_modes_are_set_aside(eager, name):
    if eager.name != "torch":
        pytest.skip("PyTorch only")
    torch, points = sys.modules["torch"], eager.array(gaussian((64, 2), np.float32))
    expected = CALLS[name](KernelMatrix(points, kernel="poly"))
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(points.device.type, torch.bfloat16):
            found = CALLS[name](KernelMatrix(points, kernel="poly"))
            assert torch.is_autocast_enabled(points.device.type)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_reversed_indices_and_two_precisions(eager):
    A = gaussian((20, 9))
    f = gpucur.cur(eager.array(A.astype(np.float32)), col_indices=np.arange(9)[::-1][:3], rng=0)
    g = gpucur.cur(eager.array(A), 3, rng=0)
    for result, matrix in ((f, eager.array(A)), (g, eager.array(A.astype(np.float32)))):
        assert 0 < result.error(matrix, 2) < result.error(matrix)
        assert analysis.estimate_error(result, matrix, rng=0) > 0
        assert analysis.quality(result, matrix).frobenius > 0.99
    if eager.name == "torch":
        with pytest.raises(TypeError, match="sparse"):
            gpucur.cur(eager.array(A).to_sparse(), 2)


class Cauchy:
    def __init__(self, width):
        self.width = width

    def __call__(self, P, Q, params=None):
        width = self.width * (1 if params is None else params["factors"][0])
        return 1 / (1 + width * ((P[:, None] - Q[None]) ** 2).sum(-1))


@pytest.mark.parametrize("as_value", [float, jnp.asarray])
def test_a_changed_callable_does_not_get_the_old_program(as_value):
    kernel = Cauchy(as_value(1.0))
    K = KernelMatrix(jnp.asarray(X), kernel=kernel)
    for width in (1.0, 25.0):
        kernel.width, right = as_value(width), Cauchy(width)(X, X).sum(axis=1)
        assert_close(K @ jnp.ones(30), right, 1e-12)
        params = {"factors": jnp.full(2, width)}
        assert_close(
            KernelMatrix(K.X, kernel=Cauchy(1.0), params=params) @ jnp.ones(30), right, 1e-12
        )


def test_a_callable_that_jits_other_constants_or_calls_the_host():
    for width in (1.0, 25.0):
        right, held = Cauchy(width)(X, X).sum(axis=1), np.full(30, width)

        def on_host(P, Q, width=width):
            out = jax.ShapeDtypeStruct((len(P), len(Q)), P.dtype)
            return jax.pure_callback(
                lambda P, Q: Cauchy(width)(np.array(P), np.array(Q)), out, P, Q
            )

        for kernel in (jax.jit(lambda P, Q, held=held: Cauchy(jnp.mean(held))(P, Q)), on_host):
            assert_close(KernelMatrix(jnp.asarray(X), kernel=kernel) @ jnp.ones(30), right, 1e-12)


def test_gradients_reach_what_a_callable_closes_over():
    def loss(width):
        return gpucur.nystrom(
            KernelMatrix(jnp.asarray(X), kernel=Cauchy(width)), 5, rng=0
        ).trace_error

    assert_matches_differences(jax.jit(jax.value_and_grad(loss, (0,))), np.float64(0.7))


@pytest.mark.parametrize("nu", [1.5, 2.5])
def test_materns_curvature_at_and_near_a_landmark(nu):
    def value(x):
        K = KernelMatrix(
            x.reshape(1, 1), jnp.ones((1, 1)), kernel="matern", nu=nu, length_scale=2.0
        )
        return K.to_dense()[0, 0]

    curvature, kernel = jax.jit(jax.grad(jax.grad(value))), Matern(2.0, nu=nu)
    for x in (1.0, 1 + 1e-9, 1.01):
        right = np.diff(kernel([[x - 1e-4], [x], [x + 1e-4]], [[1.0]])[:, 0], 2)[0] / 1e-8
        assert curvature(x) == pytest.approx(right, rel=1e-3)


@pytest.mark.large
def test_a_second_jax_device_and_a_sharded_array(tmp_path):
    code = """
import sys, jax, gpucur, numpy as np
A = np.random.default_rng(0).normal(size=(40, 3)) @ np.ones((3, 8))
sharded = jax.device_put(A, jax.NamedSharding(jax.make_mesh((2,), ("x",)), jax.P("x")))
f = gpucur.cur(sharded, 2, method="lu", rng=0)
assert np.allclose(f.to_dense(), A, atol=1e-4)
gpucur.save(sys.argv[1], f)
like = jax.device_put(np.ones(1), jax.devices()[1])
assert gpucur.load(sys.argv[1], like=like).to_dense().devices() == like.devices()
"""
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=2"
    settings = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", code, tmp_path / "f"], env=settings, check=True)


@pytest.mark.large
@pytest.mark.parametrize("part", ["under_shard_map", "batches", "points", "models_on_points"])
def test_sharding_on_four_devices(part):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=4"
    command = [sys.executable, "-m", "tests.backends.four_devices", part]
    subprocess.run(command, check=True, env=os.environ | {"XLA_FLAGS": flags})


@pytest.mark.large
@pytest.mark.parametrize("part", ["verbs", "search", "export_and_sharding"])
def test_the_branches_for_a_gpu_run_on_the_cpu(part):
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=2"
    settings = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    subprocess.run(
        [sys.executable, "-m", "tests.backends.as_on_a_gpu", part], check=True, env=settings
    )


#: Each verb, and the most equations that its program may have: compile time follows their number.
PROGRAMS = {
    "cur": (lambda A: gpucur.cur(A, 50, rng=0), 2150),
    "unbalanced": (lambda A: gpucur.cur(A, 50, balance=False, rng=0), 1520),
    "interpolative": (lambda A: gpucur.interpolative(A, 50, rng=0), 1680),
    "sweep": (lambda A: gpucur.interpolative(A, 50, tol=1e-3, rng=0), 1220),
    "nystrom": (lambda A: gpucur.nystrom(gpucur.KernelMatrix(A[..., :8]), 50, rng=0), 1320),
    "regress": (
        lambda A: gpucur.regress(gpucur.KernelMatrix(A[..., :8]), A[..., 9], 50, shift=0.1, rng=0),
        2970,
    ),
}


def equations(program):
    inner = (jax.tree.leaves(list(e.params.values())) for e in program.eqns)
    return sum(1 + sum(equations(p) for p in parts if hasattr(p, "eqns")) for parts in inner)


@pytest.mark.parametrize("verb", PROGRAMS)
def test_a_program_stays_small(verb):
    call, most = PROGRAMS[verb]
    assert equations(jax.make_jaxpr(call)(jax.ShapeDtypeStruct((2000, 1000), "f4"))) <= most


def test_an_eager_regression_compiles_few_programs(caplog):
    points = jnp.asarray(gaussian((41, 3)))
    targets = points[:, 0]
    with jax.log_compiles():
        gpucur.regress(KernelMatrix(points), targets, indices=[0, 5, 9], shift=0.1)
    assert 3 <= caplog.text.count("Finished XLA compilation") <= 12


def test_candidates_are_drawn_without_sorting_all_the_points():
    points = jax.ShapeDtypeStruct((5000, 8), "f4")
    text = jax.jit(PROGRAMS["nystrom"][0]).lower(points).compile().as_text()
    assert "TopK" in text
    assert not [line for line in text.splitlines() if " sort(" in line and "5000]" in line]


@pytest.mark.parametrize("verb", ["cur", "nystrom", "regress"])
def test_a_batch_of_symbolic_size_can_be_exported(verb):
    A = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 200, 100"), "f4")
    exported = jax.export.export(jax.jit(lambda A: jax.tree.leaves(PROGRAMS[verb][0](A))))(A)
    assert str(exported.out_avals[0].shape[0]) == "b"

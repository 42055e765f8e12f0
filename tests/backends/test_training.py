"""Gradients of a regression, in JAX and PyTorch, and what is compiled when."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpucur
from gpucur import KernelMatrix, regress
from tests.backends.test_transforms import (
    assert_fit_for_a_gpu,
    assert_matches_differences,
    cuda_text,
)
from tests.cases import cases, decaying, gaussian

X, Z, NEW, y = (
    gaussian((24, 2)),
    gaussian((5, 2), seed=1),
    gaussian((3, 2), seed=2),
    gaussian(24, seed=3),
)
ARGUMENTS = X, Z, y, np.linspace(0.1, 0.4, 24), np.array([1.0, 2.0]), np.array(0.7)
KERNELS = {
    "rbf": {},
    "matern": {"kernel": "matern", "nu": 2.5},
    "rough": {"kernel": "matern", "nu": 0.5},
    "laplacian": {"kernel": "laplacian"},
}


def loss_of(kernel, **options):
    def loss(X, Z, y, shift, scales, weight):
        K = weight * KernelMatrix(X, length_scale=scales, **KERNELS[kernel]) + KernelMatrix(
            X, kernel="linear"
        )
        m = regress(K, y, shift=shift, **(options or {"landmarks": Z}))
        return m.log_likelihood() + m.predict(NEW.tolist()).sum() + m.covariance(NEW.tolist()).sum()

    return loss


@pytest.mark.parametrize(
    ("kernel", "options"),
    [
        ("matern", {}),
        pytest.param("rough", {"indices": [0, 3, 7]}, marks=pytest.mark.exhaustive),
        pytest.param("laplacian", {}, marks=pytest.mark.exhaustive),
        ("rbf", {"rank": 5, "rng": 0}),
        ("rbf", {"indices": [0, 3, 7], "exact": True}),
    ],
    ids=str,
)
def test_gradients_reach_every_argument_and_stay_finite_at_duplicates(kernel, options):
    compiled = jax.jit(jax.value_and_grad(loss_of(kernel, **options), range(6)))
    # Conjugate gradients stop at a residual of 1e-11, and at either side maybe a step apart.
    accuracy = 1e-12 if "exact" in options else 1e-14
    assert_matches_differences(compiled, *ARGUMENTS, accuracy=accuracy)
    assert all(np.isfinite(x).all() for x in compiled(X * 0, Z * 0, *ARGUMENTS[2:])[1])


@pytest.mark.parametrize("kernel", cases(["rbf", "matern"], always=["matern"]))
@pytest.mark.large
def test_second_derivatives_match_differences(kernel):
    def slope(X, scales):
        gradients = jax.grad(loss_of(kernel, indices=[0, 3, 7]), (0, 4))(
            X, *ARGUMENTS[1:4], scales, 0.7
        )
        return (gradients[0] * y[:, None]).sum() + gradients[1].sum()

    compiled = jax.jit(jax.value_and_grad(slope, (0, 1)))
    assert_matches_differences(compiled, X, ARGUMENTS[4])
    assert all(np.isfinite(x).all() for x in compiled(X * 0, ARGUMENTS[4])[1])


def test_a_deep_kernel_held_as_a_pytree():
    def deep(weights, P, Q):
        P, Q = jnp.tanh(P @ weights), jnp.tanh(Q @ weights)
        return jnp.exp(-((P[:, None] - Q) ** 2).sum(-1))

    def loss(weights):
        K = KernelMatrix(jnp.asarray(X), kernel=jax.tree_util.Partial(deep, weights))
        return regress(K, y, 5, shift=0.1, method="rpcholesky", rng=0).log_likelihood()

    assert_matches_differences(jax.jit(jax.value_and_grad(loss, (0,))), gaussian((2, 3)))


def test_under_jit_bad_input_gives_nan_and_a_model_is_a_pytree():
    fit = jax.jit(
        lambda y, shift: regress(
            KernelMatrix(jnp.asarray(X)), y, shift=shift, indices=[0, 1], exact=True
        )
    )
    assert fit(y, 0.1).converged
    for m in (fit(y, -0.1), fit(np.r_[y[1:], np.nan], 0.1)):
        assert not m.converged
        assert np.isnan(jax.jit(lambda m: m.predict(NEW.tolist()))(m)).all()


@pytest.mark.large
def test_a_regression_stays_on_the_gpu_at_full_precision():
    def loss(X):
        m = regress(KernelMatrix(X), X[:, 0], 20, shift=0.1, exact=True, method="supervised", rng=0)
        return m.log_likelihood() + m.predict(X).sum() + m.covariance(X).sum()

    assert_fit_for_a_gpu(cuda_text(jax.grad(loss), (900, 8)))


@pytest.mark.parametrize("n", [10**5, 10**6])
def test_the_backward_pass_holds_a_small_multiple_of_the_factor(n):
    def loss(scales, X):
        return regress(
            KernelMatrix(X, length_scale=scales), X[:, 0], shift=0.1, landmarks=X[:128]
        ).log_likelihood()

    shapes = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in ((8,), (n, 8)))
    plan = jax.jit(jax.grad(loss)).lower(*shapes).compile().memory_analysis()
    assert plan.temp_size_in_bytes < 6 * 4 * n * 128


@pytest.mark.large
def test_a_second_eager_call_compiles_nothing(caplog):
    def calls(value):
        K = 2.0 * KernelMatrix(jnp.asarray(X * value), gamma=value) + KernelMatrix(
            jnp.asarray(X * value)
        )
        f, m = gpucur.nystrom(K, 4, rng=0), regress(K, y, shift=value, indices=[0, 1])
        new = jnp.asarray(NEW)
        return (
            f.solve(K @ jnp.asarray(y), value),
            f.transform(new),
            m.variance(new),
            m.predict(new),
            K.to_dense(),
            gpucur.cur(K.X, 1, method="lu").error(K.X),
        )

    with jax.log_compiles():
        calls(0.5)
        assert "Compiling" in caplog.text
        caplog.clear()
        calls(0.7)
    assert "Compiling" not in caplog.text


@pytest.mark.large
def test_results_made_before_jax_was_imported_are_pytrees():
    code = """
import gpucur, numpy as np
K = 2 * gpucur.KernelMatrix(np.eye(5))
made = K, gpucur.cur(np.eye(5), 2), gpucur.regress(K, np.ones(5), 2, shift=1.0)
import jax
assert all(isinstance(leaf, np.ndarray | np.generic) for leaf in jax.tree.leaves(made))
assert np.allclose(jax.jit(lambda K: K.to_dense())(K), K.to_dense())
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def closing_over(X, weight):
    def kernel(P, Q):
        return (-weight * ((P[:, None] - Q) ** 2).sum(-1)).exp()

    return KernelMatrix(X.detach(), kernel=kernel)


A = decaying(9, 7)
TORCH = {
    "cur": (lambda A: gpucur.cur(A, 3, rng=0).to_dense(), [A]),
    "factors": (
        lambda A: (f := gpucur.cur(A, 3, method="lu", core="intersection", rng=0)).C @ f.U @ f.R,
        [A],
    ),
    "tol": (lambda A: gpucur.cur(A, tol=0.3, rng=0).truncate(2).to_dense(), [A]),
    "error": (lambda A: gpucur.interpolative(A, 3, rng=0).error(A), [A]),
    "target": (lambda A: gpucur.interpolative(A, 3, target=y[:9]).coefficients, [A]),
    "cross": (lambda A: gpucur.interpolative(A, 1, method="cross", rng=0).to_dense(), [A]),
    "blocks": (lambda A: gpucur.block_cur(A, 2, n_blocks=1, block_size=2, rng=0).to_dense(), [A]),
    "scores": (lambda A: gpucur.leverage_scores(A, 2, method="exact"), [A]),
    "svd": (
        lambda A: gpucur.linalg.randomized_svd(A, 2, rng=0).S + gpucur.linalg.qr(A).R.abs().sum(),
        [A],
    ),
    "modified": (lambda A: gpucur.nystrom(A @ A.T, 3, core="modified", rng=0).to_dense(), [A]),
    "nystrom": (
        lambda X, s: (
            (f := gpucur.nystrom(KernelMatrix(X), 4, rng=0)).solve(X, s)
            + f.logdet(s)
            + f.trace_error
            + f.transform(X[:1]).sum()
        ),
        [X[:9], ARGUMENTS[5]],
    ),
    "closure": (
        lambda w, X: gpucur.nystrom(closing_over(X, w), 3, rng=0).to_dense(),
        [ARGUMENTS[5]],
    ),
    "landmarks": (loss_of("matern"), ARGUMENTS),
    "supervised": (loss_of("laplacian", rank=4, rng=0), ARGUMENTS),
    "exact": (loss_of("rbf", indices=[0, 3], exact=True), ARGUMENTS),
}


@pytest.mark.parametrize("name", TORCH)
def test_pytorch_gradients_pass_gradcheck(eager, name):
    if eager.name != "torch":
        pytest.skip("PyTorch only")
    function, arguments = TORCH[name]
    tensors = [eager.array(np.array(x)).requires_grad_() for x in arguments]
    if name == "closure":
        tensors.append(eager.array(X[:9]))
    assert sys.modules["torch"].autograd.gradcheck(function, tensors, fast_mode=True)


def test_single_precision_slopes_on_landmarks_that_are_nearly_dependent(jax32):
    def likelihood(scale, t, y):
        K = gpucur.KernelMatrix(t, length_scale=scale)
        return gpucur.regress(K, y, shift=0.01, indices=range(0, 2000, 20)).log_likelihood()

    slope = jax.jit(jax.grad(likelihood))
    for rng in map(np.random.default_rng, range(4)):
        t = np.float32(np.sort(rng.uniform(0, 50, 2000)) + 1e4 * (np.arange(2000) > 999))[:, None]
        y = np.sin(t[:, 0]) + 0.1 * rng.normal(size=2000)
        ahead, behind = (likelihood(1 + step, t.astype(float), y) for step in (1e-4, -1e-4))
        # Float32 cannot resolve these landmarks. Damping them biases the slope by up to a tenth.
        assert slope(1.0, t, y) == pytest.approx((ahead - behind) / 2e-4, rel=0.1)


@pytest.mark.large
def test_gradients_pass_through_an_update_that_adds_landmarks():
    def loss(scale, points):
        K = KernelMatrix(points[:8], length_scale=scale)
        m = regress(K, y[:8], shift=0.1, indices=range(8), intercept=True)
        m = m.update(points[8:], y[8:])
        return m.log_likelihood() + (m.variance(NEW.tolist()) + m.predict(NEW.tolist())).sum()

    ahead, behind = (loss(0.8 + step, X) for step in (1e-5, -1e-5))
    assert jax.jit(jax.grad(loss))(0.8, X) == pytest.approx((ahead - behind) / 2e-5, rel=1e-5)

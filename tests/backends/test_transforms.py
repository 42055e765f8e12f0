"""grad, vmap and scan, and what the code becomes on CUDA."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpucur
from gpucur import KernelMatrix
from tests.cases import TRACEABLE, assert_close, cases, decaying, gaussian, with_spectrum

SHAPE = (24, 16)
FUNCTIONS = {
    "cur": lambda A: gpucur.cur(A, 4, rng=0).to_dense(),
    "intersection": lambda A: gpucur.cur(
        A, 4, n_rows=6, method="lu", core="intersection", rng=0
    ).to_dense(),
    "U": lambda A: gpucur.cur(A, 4, method="lu", rng=0).U,
    "truncate": lambda A: gpucur.cur(A, 4, method="lu", rng=0).truncate(2).to_dense(),
    "error": lambda A: sum(map(gpucur.cur(A, 4, method="lu", rng=0).error, (A, A), ("fro", 2))),
    "interpolative": lambda A: gpucur.interpolative(A, 4, method="qr").coefficients,
    "leverage": lambda A: gpucur.leverage_scores(A, 4, rng=0),
    "exact leverage": lambda A: gpucur.leverage_scores(A, 4, method="exact"),
    "ridge leverage": lambda A: gpucur.leverage_scores(A, 4, method="ridge", rng=0),
    "nystrom": lambda A: gpucur.nystrom(A @ A.conj().T, 4, rng=0).to_dense(),
    "modified": lambda A: gpucur.nystrom(
        A @ A.conj().T, 4, method="uniform", core="modified", rng=0
    ).to_dense(),
}


def scalar(function):
    def loss(*arguments):
        out = function(*arguments)
        return jnp.sum(out * gaussian(out.shape, out.dtype, seed=5)).real

    return loss


def assert_matches_differences(value_and_grad, *arguments, accuracy=1e-14):
    gradients = value_and_grad(*arguments)[1]
    for i, (x, gradient) in enumerate(zip(arguments, gradients, strict=True)):
        step = 1e-6 * gaussian(np.shape(x), np.asarray(x).dtype, seed=7)
        ahead, behind = (
            value_and_grad(*arguments[:i], x + d, *arguments[i + 1 :])[0] for d in (step, -step)
        )
        # The difference itself is only as accurate as the two values.
        assert float(jnp.sum(gradient * step).real) == pytest.approx(
            float(ahead - behind) / 2, rel=1e-5, abs=accuracy * abs(float(ahead))
        )


@pytest.mark.parametrize("name", cases(FUNCTIONS, always=("cur", "leverage", "nystrom")))
def test_gradients_match_differences_and_stay_finite(name):
    compiled = jax.jit(jax.value_and_grad(scalar(FUNCTIONS[name]), argnums=(0,)))
    assert_matches_differences(compiled, decaying(*SHAPE, np.complex128))
    repeated = with_spectrum(*SHAPE, np.repeat([1, 0.1], [4, 12]), np.complex128)
    for A in (
        np.ones(SHAPE, complex),
        np.zeros(SHAPE, complex),
        np.eye(*SHAPE, dtype=complex),
        repeated,
    ):
        assert np.isfinite(compiled(A)[1][0]).all()
    if name in ("cur", "exact leverage"):
        assert_matches_differences(compiled, repeated)


@pytest.mark.parametrize("kernel", [{"kernel": "rbf"}, {"kernel": "matern", "nu": 0.5}])
def test_gradients_reach_points_and_parameters(kernel):
    y, new = jnp.asarray(gaussian(30, seed=1)), jnp.asarray(gaussian((3, 2), seed=2))

    def loss(X, scales, shift):
        f = gpucur.nystrom(KernelMatrix(X, length_scale=scales, **kernel), 6, rng=0)
        predicted = f.transform(new) @ (f.factor.T @ f.solve(y, shift))
        return predicted.sum() + f.logdet(shift) + f.trace_error + f.eigh().eigenvalues[-1]

    compiled = jax.jit(jax.value_and_grad(loss, argnums=(0, 1, 2)))
    arguments = np.array([1.0, 2.0]), np.float64(0.3)
    assert_matches_differences(compiled, gaussian((30, 2)), *arguments)
    assert all(np.isfinite(x).all() for x in compiled(np.ones((30, 2)), *arguments)[1])


def test_second_derivatives_are_those_of_the_formula():
    A, V = decaying(*SHAPE), gaussian(SHAPE)
    J, rows = np.array([1, 5, 7]), np.array([0, 2, 9])

    def plain(A):
        return A[:, J] @ jnp.linalg.pinv(A[:, J]) @ A @ jnp.linalg.pinv(A[rows]) @ A[rows]

    found, expected = (
        jax.jit(lambda A, f=f: jax.jvp(jax.grad(scalar(f)), (A,), (V,))[1])(A)
        for f in (lambda A: gpucur.cur(A, col_indices=J, row_indices=rows).to_dense(), plain)
    )
    assert_close(found, expected, 1e-9)


@pytest.mark.parametrize(
    "name", cases(["cur", "interpolative", "nystrom", "leverage"], always=["nystrom"])
)
def test_transforms_compose(name):
    batch = np.stack([decaying(*SHAPE), 1e9 * decaying(*SHAPE, seed=1), np.ones(SHAPE)])
    loss = scalar(FUNCTIONS[name])

    def total(batch):
        return jax.lax.scan(
            lambda total, pair: (total + jax.vmap(loss)(pair).sum(), None), 0.0, batch
        )[0]

    gradient = jax.jit(jax.grad(total))(np.stack([batch, batch[::-1]]))
    alone = jax.jit(jax.grad(loss))
    for i in (0, 1):
        assert_close(gradient[0, i], alone(batch[i]), 1e-8)
    assert np.isfinite(gradient).all()


@pytest.mark.exhaustive
def test_vmap_returns_a_batched_result():
    batch = jnp.stack([decaying(*SHAPE, seed=seed) for seed in range(3)])
    keys = jax.random.split(jax.random.key(0), 3)
    f = jax.vmap(lambda A, key: gpucur.cur(A, 4, method="lu", rng=key))(batch, keys)
    assert (type(f), f.shape) == (gpucur.CUR, batch.shape)
    assert_close(
        f.to_dense()[2], gpucur.cur(batch[2], 4, method="lu", rng=keys[2]).to_dense(), 1e-12
    )


@pytest.mark.large
def test_a_large_batch_does_not_hang_on_two_cores():
    # In a process of its own, because no signal can stop a thread that hangs inside XLA.
    code = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, gpucur
A = jax.random.normal(jax.random.key(0), (1024, 128, 64))
both = dict(col_indices=list(range(16)), row_indices=list(range(16)))
compiled = jax.jit(jax.vmap(lambda A: gpucur.cur(A, **both).U))
for _ in range(3):
    assert jax.numpy.isfinite(compiled(A)).all()
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=150)


def cuda_text(function, *shapes):
    arguments = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def assert_fit_for_a_gpu(text):
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert targets
    assert not [name for name in targets if re.search("callback|hybrid|lapack", name)]
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.parametrize("traceable", cases(TRACEABLE, always=("greedy",)))
@pytest.mark.large
def test_cur_stays_on_the_gpu_at_full_precision(traceable):
    def loss(A):
        f = gpucur.cur(A, 70, method=traceable, rng=0)
        return f.error(A, 2) + (f.truncate(3) @ A[0]).sum() + f.to_dense().sum()

    assert_fit_for_a_gpu(cuda_text(jax.vmap(jax.value_and_grad(loss)), (2, 900, 800)))


@pytest.mark.parametrize("options", [{}, {"method": "uniform", "core": "modified"}])
@pytest.mark.large
def test_nystrom_and_scores_stay_on_the_gpu_at_full_precision(options):
    def loss(X, gamma):
        f = gpucur.nystrom(KernelMatrix(X, gamma=gamma), 20, rng=0, **options)
        scores = gpucur.leverage_scores(X, 2, method="ridge", rng=0)
        return f.solve(X, 0.1).sum() + f.logdet(0.1) + f.transform(X).sum() + scores.sum()

    assert_fit_for_a_gpu(cuda_text(jax.value_and_grad(loss, (0, 1)), (900, 8), ()))

"""Nystrom's approximation from random products."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import gpucur
from gpucur import KernelMatrix, Operator, nystrom
from tests.cases import assert_close, gaussian, host

B = gaussian((60, 7))
LOW = B @ B.T


def operator(lib, A, calls=None):
    matrix, xp = lib.array(A), gpucur.backends.backend_of(lib.array(A)).xp

    def matvec(v):
        assert list(v) == ["w", "b"]
        if calls is not None:
            calls.append(1)
        y = matrix @ xp.concat([v["b"], xp.reshape(v["w"][0], (-1,))])
        return {"w": (xp.reshape(y[10:], (5, 10)),), "b": y[:10]}

    return Operator(matvec, like={"w": (lib.array(A[:5, :10]),), "b": lib.array(A[0, :10])})


def test_an_operator_of_low_rank_is_found_and_inverted_on_its_own_trees(lib):
    calls, b = [], gaussian(60, seed=1)
    f = nystrom(operator(lib, LOW, calls), 9, rng=0)
    assert_close(f.to_dense(), LOW, 1e-10)
    assert (f.indices, f.method) == (None, "sketch")
    assert len(calls) <= 9
    x = f.preconditioner(0.5)({"b": lib.array(b[:10]), "w": (lib.array(b[10:].reshape(5, 10)),)})
    assert list(x) == ["w", "b"]
    right = np.linalg.solve(LOW + 0.5 * np.eye(60), b)
    assert_close(np.r_[host(x["b"]), host(x["w"][0]).ravel()], right, 1e-9)


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25, 0])
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision_at_any_scale(dtype, scale):
    C = B + 1j * B[::-1] if dtype is np.complex64 else B
    A = (scale * C @ C.conj().T).astype(dtype)
    for K in (A, Operator(lambda v: A @ v, like=A[0])):
        assert_close(nystrom(K, 20, rng=0).to_dense(), A, 1e-4)


def test_the_error_is_within_the_expected_bound_and_is_estimated():
    """Tropp, Yurtsever, Udell and Cevher (2017): (1 + r / (k - r - 1)) times the tail beyond r."""
    values = 1 / np.arange(1.0, 401) ** 1.5
    f = nystrom(Operator(lambda v: values * v, like=values), 60, rng=0)
    error = values.sum() - np.sum(f.factor**2)
    assert values[60:].sum() < error < (1 + 30 / 29) * values[30:].sum()
    assert f.trace_error == pytest.approx(error, rel=0.2)


@pytest.mark.parametrize("dense", [False, True])
def test_any_matrix_may_be_sketched_and_saved(dense, tmp_path):
    K = KernelMatrix(B, kernel="linear")
    f = nystrom(K.to_dense() if dense else K, 9, method="sketch", rng=0)
    gpucur.save(tmp_path / "f", f)
    g = gpucur.load(tmp_path / "f")
    assert_close(g.transform(LOW[:3] if dense else B[:3]) @ g.factor.T, LOW[:3], 1e-9)
    assert g.indices is None
    assert g.trace_error < 1e-9


def test_what_is_plainly_not_positive_semidefinite_is_refused():
    for A in (-LOW, LOW - 5 * np.eye(60), np.triu(LOW), LOW * np.nan):
        with pytest.raises(ValueError, match=r"semidefinite|NaN"):
            nystrom(Operator(A.__matmul__, like=A[0]), 12, rng=0)
    bad = jax.jit(lambda A: nystrom(Operator(A.__matmul__, like=A[0]), 12, rng=0).factor)(-LOW)
    assert np.isnan(bad).all()


def test_bad_arguments_say_what_to_pass():
    A = Operator(lambda v: v, like=B)
    for call in (
        lambda: nystrom(A, tol=0.1),
        lambda: nystrom(A, 999),
        lambda: nystrom(A, 3, method="uniform"),
        lambda: nystrom(Operator(lambda v: v.T, like=B), 3),
        lambda: Operator(lambda v: v, like={"w": "text"}),
        lambda: gpucur.cur(A, 3),
    ):
        with pytest.raises((ValueError, TypeError), match=r"Pass|must have"):
            call()


def test_gradients_reach_what_an_operator_closes_over():
    def logdet(t):
        A = Operator(lambda v: (B + t) @ ((B + t).T @ v), like=jnp.zeros(60))
        return nystrom(A, 7, rng=0).logdet(1.0)

    right = jax.grad(lambda t: jnp.linalg.slogdet((B + t).T @ (B + t) + np.eye(7))[1])(0.3)
    assert jax.jit(jax.grad(logdet))(0.3) == pytest.approx(float(right), rel=1e-6)


def test_gradients_reach_a_flax_network_in_front_of_a_kernel():
    net, y = nn.Sequential([nn.Dense(4), nn.tanh]), B[:, 0]
    parameters = net.init(jax.random.key(0), B)

    def ours(parameters):
        K = KernelMatrix(net.apply(parameters, B), kernel="linear")
        return gpucur.regress(K, y, shift=0.5, indices=range(4)).log_likelihood()

    def dense(parameters):
        Z = net.apply(parameters, B)
        return jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, Z @ Z.T + 0.5 * np.eye(60))

    found, right = (ravel_pytree(jax.jit(jax.grad(f))(parameters))[0] for f in (ours, dense))
    assert_close(found, right, 1e-5)

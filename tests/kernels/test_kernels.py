"""Kernels as objects: against scikit-learn's formulas and finite differences."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.gaussian_process import kernels as theirs

import gpucur
from gpucur import KernelMatrix, kernels, regress
from gpucur.kernels import RBF, Constant, Laplacian, Linear, Matern, Periodic, RationalQuadratic
from tests.cases import assert_close, gaussian, scattered
from tests.libraries import da, host

X, NEW, y, G = gaussian((30, 3)), gaussian((9, 3), seed=1), gaussian(30, seed=2), gaussian((30, 9))
TABLE, SCALES = pd.DataFrame(X, columns=list("abc")), np.array([0.5, 2.0, 1.3])


def on(columns, kernel):
    return lambda P, Q: kernel(P[:, columns], Q[:, columns])


def periodic(P, Q):
    first, second = (on([i], theirs.ExpSineSquared(0.8, 2.0 + i)) for i in range(2))
    return first(P, Q) * second(P, Q)


def mixture(P, Q):
    season = on([2], theirs.ExpSineSquared(1.0, 3.0))(P, Q)
    return 2 * on([0, 2], theirs.Matern(SCALES[:2]))(P, Q) * season + 0.5 * (P @ Q.T + 3)


KERNELS = {
    "mixture": (
        2.0 * Matern(SCALES[:2], columns=[0, 2]) * Periodic(period=3.0, columns=[2])
        + 0.5 * (Linear() + Constant(3.0)),
        mixture,
    ),
    "rational": (RationalQuadratic(1.2, 0.7), theirs.RationalQuadratic(1.2, 0.7)),
    "periodic": (Periodic(0.8, [2.0, 3.0], columns=[0, 1]), periodic),
    "constant": (Constant(2.0) * RBF(SCALES), 2.0 * theirs.RBF(SCALES)),
    "gamma": (RBF(gamma=0.5), theirs.RBF(1.0)),
    "rough": (Matern(SCALES, 0.5), theirs.Matern(SCALES, nu=0.5)),
    "smooth": (Matern(1.5, 2.5), theirs.Matern(1.5, nu=2.5)),
    "laplacian": (Laplacian(SCALES), lambda P, Q: np.exp(-abs((P[:, None] - Q) / SCALES).sum(-1))),
    "polynomial": (kernels.Polynomial(2, 0.3, 0.5), lambda P, Q: (0.3 * P @ Q.T + 0.5) ** 2),
}


@pytest.mark.parametrize("name", KERNELS)
def test_blocks_diagonals_and_products_follow_the_formulas(lib, name):
    kernel, reference = KERNELS[name]
    K = KernelMatrix(lib.array(X), lib.array(NEW), kernel=kernel)
    assert_close(kernel(lib.array(X), lib.array(NEW)), reference(X, NEW), 1e-13)
    assert_close(kernel.diagonal(lib.array(X)), reference(X, X).diagonal(), 1e-13)
    assert_close(K @ lib.array(NEW), reference(X, NEW) @ NEW, 1e-13)


@pytest.mark.parametrize("compiled_from", [0, np.inf])
@pytest.mark.parametrize("name", KERNELS)
def test_the_fused_products_take_every_kernel(name, compiled_from, monkeypatch):
    monkeypatch.setattr("gpucur.fused.stationary.cpu._COMPILED_FROM", compiled_from)
    (kernel, reference), P = KERNELS[name], gaussian((400, 3))
    assert_close(KernelMatrix(P, kernel=kernel) @ P, reference(P, P) @ P, 1e-12)


def differences(kernel, G, P, Q, step=1e-6):
    """The derivative in each parameter, along its own value."""
    return {
        name: sum(
            sign * (G * kernel.replace({name: value * (1 + sign * step)})(P, Q)).sum()
            for sign in (1, -1)
        )
        / (2 * step)
        for name, value in kernel.parameters.items()
        if not name.endswith(("nu", "degree"))
    }


def along_values(kernel, gradient):
    return {
        name: (host(x) * kernel.parameters[name]).sum()
        for name, x in gradient.items()
        if name in kernel.parameters
    }


@pytest.mark.parametrize("name", KERNELS)
def test_gradients_match_differences(lib, name):
    kernel = KERNELS[name][0]
    found = along_values(kernel, kernel.gradient(lib.array(G), lib.array(X), lib.array(NEW)))
    assert found == pytest.approx(differences(kernel, G, X, NEW), rel=1e-6, abs=1e-8)


@settings(max_examples=20)
@given(st.sampled_from([0.5, 1.5, 2.5]), st.floats(0, 5), st.sampled_from([1, 3]))
def test_each_length_scales_slope_keeps_its_digits_between_distant_clusters(nu, decades, step):
    P = (X + 10**decades * (np.arange(30) % 2)[:, None]).astype(np.float32)
    P[::step, 0] = P[0, 0] + 1e-5 * X[::step, 0]
    kernel, exact, weights = Matern(SCALES, nu), P.astype(float), abs(gaussian((30, 30)))
    right = [
        (
            weights
            * (theirs.Matern(SCALES + d, nu=nu)(exact) - theirs.Matern(SCALES - d, nu=nu)(exact))
        ).sum()
        / 2e-4
        for d in 1e-4 * np.eye(3)
    ]
    assert_close(kernel.gradient(weights, P)["length_scale"], right, 2e-4)


def test_a_period_is_right_a_million_periods_out_in_single_precision():
    t = np.float32(4e6 + np.arange(40)[:, None] * 0.5)
    kernel, weights = Periodic(1.0, 4.0), gaussian((40, 40))
    assert_close(kernel(t), theirs.ExpSineSquared(1.0, 4.0)(t - t[0].astype(float)), 1e-5)
    found = along_values(kernel, kernel.gradient(weights, t))
    assert found == pytest.approx(
        differences(kernel, weights, *[t - t[0].astype(float)] * 2), rel=1e-3
    )


def test_a_kernel_is_a_pytree_of_its_parameters():
    kernel = KERNELS["mixture"][0]
    slopes = jax.jit(jax.grad(lambda k: (G * k(jax.numpy.asarray(X), NEW.tolist())).sum()))(kernel)
    found = along_values(
        kernel, {k: x for k, x in slopes.parameters.items() if not k.endswith("nu")}
    )
    assert found == pytest.approx(differences(kernel, G, X, NEW), rel=1e-6)
    assert len(jax.tree.leaves(KernelMatrix(X).kernel)) == 1


def test_a_kernel_does_not_change_and_shows_its_parts():
    scales = SCALES.copy()
    kernel = 2 * RBF(scales, columns=list("abc")) + Linear()
    scales[:] = 9
    assert repr(kernel) == "2 * RBF(length_scale=[0.5, 2, 1.3], columns=['a', 'b', 'c']) + Linear()"
    assert (
        kernel.replace({"0.amplitude": 3}).parameters["0.amplitude"]
        == 3
        != kernel.terms[0].amplitude
    )
    assert RBF(gamma=1.0).replace(length_scale=2).parameters == {"length_scale": 2}
    assert repr(pickle.loads(pickle.dumps(kernel))) == repr(kernel)
    with pytest.raises(AttributeError):
        kernel.amplitude = 2


@pytest.mark.parametrize(
    "K",
    [
        KernelMatrix(TABLE, length_scale=SCALES),
        KernelMatrix(TABLE, kernel=RBF(columns=["c", "a"]) * Periodic(columns=["c"])),
        KernelMatrix(TABLE[["a"]]) + 2 * KernelMatrix(TABLE, kernel="matern"),
        KernelMatrix(TABLE[["b", "c"]]) * KernelMatrix(TABLE[["a", "c"]]),
        KernelMatrix(TABLE).masked(y > -9) + KernelMatrix(TABLE, kernel="linear"),
    ],
    ids=["scales", "names", "shared", "overlapping", "masked"],
)
def test_a_matrixs_kernel_and_model_move_to_a_table_in_another_order(K, tmp_path):
    other, model = TABLE[["c", "b", "a"]], regress(K, y, 30, shift=0.1, rng=0)
    gpucur.save(tmp_path / "m", model)
    loaded, dense = gpucur.load(tmp_path / "m"), K.to_dense()
    for kernel in (K.kernel, model.kernel, loaded.kernel):
        assert_close(KernelMatrix(other, kernel=kernel).to_dense(), dense, 1e-13)
    for points in (other, K.X):
        assert_close(
            loaded.predict(points), dense @ np.linalg.solve(dense + 0.1 * np.eye(30), y), 1e-8
        )
    assert loaded.shift == 0.1


def test_columns_of_one_name_and_other_values_are_not_taken_for_the_same():
    model = regress(KernelMatrix(TABLE[["a"]] * 2) + KernelMatrix(TABLE), y, 5, shift=0.1, rng=0)
    with pytest.raises(ValueError, match="4 features"):
        model.predict(TABLE)


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, lambda X: da.from_array(X, 11)])
def test_sparse_and_dask_points_make_a_kernel_matrix_with_the_same_kernel(kind, tmp_path):
    P = scattered(30, 8)
    kernel = 2 * RationalQuadratic(columns=[1, 5, 6]) + Matern(nu=0.5) + Constant(0.1)
    K, right = KernelMatrix(kind(P), kernel=kernel), kernel(P)
    gpucur.save(tmp_path / "m", regress(K, y, 30, shift=0.1, rng=0))
    assert isinstance(K, KernelMatrix)
    assert_close(K @ y, right @ y, 1e-12)
    assert_close(gpucur.load(tmp_path / "m").kernel(P), right, 1e-12)


def test_a_sum_of_400_terms_is_flat(tmp_path):
    P = gaussian((30, 400))
    K = sum(0.5 * KernelMatrix(P[:, [i]], gamma=1) for i in range(400))
    right = 0.5 * np.exp(-((P[:, None] - P) ** 2)).sum(-1)
    gpucur.save(tmp_path / "m", model := regress(K, y, shift=0.1, indices=range(30)))
    assert len(K.kernel.terms) == 400
    assert_close(sum(0.5 * RBF(gamma=1, columns=[i]) for i in range(400))(P), right, 1e-13)
    for other in (gpucur.load(tmp_path / "m"), pickle.loads(pickle.dumps(model))):
        assert_close(other.predict(P), right @ np.linalg.solve(right + 0.1 * np.eye(30), y), 1e-9)


def test_masks_and_parameters_broadcast_over_batch_axes(eager):
    P, scales, mask = gaussian((2, 3, 8, 2)), np.array([0.5, 1, 2]), gaussian((2, 1, 8), seed=1) < 1
    K = (
        KernelMatrix(eager.array(P), length_scale=scales[:, None, None]).masked(mask)
        * scales[:, None, None]
    )
    for i, j in np.ndindex(2, 3):
        right = scales[j] * theirs.RBF(scales[j])(P[i, j]) * np.outer(mask[i], mask[i])
        assert_close(host(K.to_dense())[i, j], right, 1e-13)


def test_a_rectangular_kernel_takes_a_mask_for_each_side():
    K = KernelMatrix(np.where(y[:, None] > 0, X, np.nan), NEW, gamma=0.5).masked(y > 0, G[0] > 0)
    assert_close(K.to_dense(), theirs.RBF(1.0)(X, NEW) * np.outer(y > 0, G[0] > 0), 1e-13)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: -1 * RBF(), "positive"),
        (lambda: Periodic(period=0), "positive"),
        (lambda: RBF(columns=[]), "positions or names"),
        (lambda: RBF(columns=["d"])(TABLE), r"'d'.*\['a', 'b', 'c'\]"),
        (lambda: RBF(columns=[3])(X), "below 3"),
        (lambda: RBF(SCALES, columns=[0, 1])(X), "2 of them"),
        (lambda: (RBF() + Linear()).replace(length_scale=1), "Unknown parameter"),
        (lambda: RBF().gradient(G, X), r"shape, \(30, 30\)"),
        (lambda: Periodic()(scipy.sparse.csr_array(X)), "toarray"),
    ],
)
def test_a_bad_kernel_is_told_what_to_pass(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()

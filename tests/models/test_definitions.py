"""`regress` against scikit-learn and the dense formulas."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.metrics.pairwise import rbf_kernel

import gpucur
from gpucur import KernelMatrix, nystrom, regress
from tests.cases import assert_close, gaussian
from tests.libraries import da, host
from tests.models.cases import NEW, SHIFTS, X, Y, dense

K = KernelMatrix(X, gamma=0.5)


def assert_follows(m, expected, new=NEW, tolerance=1e-8):
    mean, covariance, bound = expected
    assert_close(m.predict(new), mean, tolerance)
    assert_close(m.covariance(new), covariance, tolerance)
    assert_close(m.variance(new), covariance.diagonal(), tolerance)
    assert float(m.log_likelihood()) == pytest.approx(bound, rel=tolerance)


@pytest.mark.every_case
@pytest.mark.parametrize("method", ["auto", "greedy_cholesky", "uniform"])
def test_low_rank_follows_the_dense_formulas(lib, method):
    m = regress(
        KernelMatrix(lib.array(X), gamma=0.5), lib.array(Y), 12, shift=SHIFTS, method=method, rng=0
    )
    assert len(set(host(m.indices))) == 12
    assert lib.owns(m.predict(lib.array(NEW)))
    assert m.converged
    assert_follows(m, dense(X[host(m.indices)], SHIFTS), lib.array(NEW))


def test_landmarks_may_be_any_points(lib):
    Z, matrix = gaussian((9, 2), seed=5), KernelMatrix(lib.array(X), gamma=0.5)
    m, f = regress(matrix, lib.array(Y[:, 0]), shift=0.1, landmarks=Z), nystrom(matrix, landmarks=Z)
    assert m.indices is f.indices is None
    for model in (m, regress(f, lib.array(Y[:, 0]), shift=0.1)):
        assert_follows(model, dense(Z, 0.1, Y[:, 0]), lib.array(NEW))
    C = rbf_kernel(X, Z, gamma=0.5)
    Q = C @ np.linalg.solve(rbf_kernel(Z, gamma=0.5), C.T)
    assert_close(f.to_dense(), Q, 1e-10)
    assert float(f.trace_error) == pytest.approx(80 - Q.trace())


@pytest.mark.parametrize("shift", [0.05, SHIFTS], ids=["one", "each"])
def test_full_rank_and_exact_solves_are_scikit_learns(eager, shift):
    process = GaussianProcessRegressor(RBF(1.0), alpha=shift, optimizer=None).fit(X, Y)
    mean, covariance = process.predict(NEW, return_cov=True)
    matrix, y, new = KernelMatrix(eager.array(X), gamma=0.5), eager.array(Y), eager.array(NEW)
    expected = mean, covariance[..., 0], process.log_marginal_likelihood_value_
    assert_follows(regress(matrix, y, 80, shift=shift, rng=0), expected, new, 1e-7)
    m = regress(matrix, y, 10, shift=shift, exact=True, rng=0)
    assert m.converged
    assert_close(m.predict(new), mean, 1e-8)


@pytest.mark.filterwarnings("ignore:The fit's squared residuals")
@settings(max_examples=25)
@given(
    st.integers(1, 80), st.floats(-4, 1), st.sampled_from(["auto", "uniform", "rpcholesky", "lu"])
)
def test_the_likelihood_never_exceeds_the_exact_one(rank, decades, method):
    exact = GaussianProcessRegressor(RBF(1.0), alpha=10**decades, optimizer=None).fit(X, Y)
    m = regress(K, Y, rank, shift=10**decades, method=method, rng=0)
    assert m.log_likelihood() <= exact.log_marginal_likelihood_value_ + 1e-5
    assert m.variance([[50.0, 0.0]]) == pytest.approx(1)


def test_a_factor_is_reused_also_from_a_file_without_its_diagonal(eager):
    f = nystrom(KernelMatrix(eager.array(X), gamma=0.5), 12, rng=0)
    expected, y = dense(X[host(f.indices)], SHIFTS), eager.array(Y)
    assert_follows(regress(f, y, shift=SHIFTS), expected, eager.array(NEW))
    old = type(f)(**{name: getattr(f, name) for name in vars(f) if name != "_diagonal"})
    assert float(regress(old, y, shift=SHIFTS).log_likelihood()) < expected[2]


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    "kind", [np.asarray, scipy.sparse.csr_array, lambda A: da.from_array(A, 30)]
)
def test_an_array_predicts_from_kernel_values(kind, exact):
    m = regress(kind(K.to_dense()), Y, 12, shift=0.1, exact=exact, rng=0)
    expected = regress(K, Y, shift=0.1, indices=m.indices, exact=exact).predict(NEW)
    assert_close(m.predict(rbf_kernel(NEW, X, gamma=0.5)), expected, 1e-8)
    with pytest.raises(ValueError, match="prior variance"):
        m.variance(NEW)


@pytest.mark.parametrize("exact", [False, True])
def test_complex_kernels_and_targets(exact):
    def turned(P, Q):
        return rbf_kernel(P, Q, gamma=0.5) * np.exp(1j * (P[:, :1] - Q[:, 0]))

    y = Y[:, 0] + 1j * Y[:, 1]
    for kernel in (turned, lambda P, Q: turned(P, Q).real):
        m = regress(
            KernelMatrix(X, kernel=kernel), y, 10 if exact else 80, shift=0.1, exact=exact, rng=0
        )
        A = kernel(X, X) + 0.1 * np.eye(80)
        assert_close(m.predict(NEW), kernel(NEW, X) @ np.linalg.solve(A, y), 1e-7)
        bound = -(y.conj() @ np.linalg.solve(A, y)).real - np.linalg.slogdet(np.pi * A)[1]
        assert exact or m.log_likelihood() == pytest.approx(bound)


def test_a_batch_gives_what_its_items_give(lib):
    points, shifts = np.stack([X, X[::-1] / 2]), np.array([[0.1], [0.3]])
    m = regress(KernelMatrix(lib.array(points), gamma=0.5), lib.array(Y.T), 9, shift=shifts, rng=0)
    for i, indices in enumerate(host(m.indices)):
        mean, covariance, bound = dense(points[i, indices], shifts[i], Y[:, i], points[i])
        assert_close(m.predict(lib.array(NEW))[i, :], mean, 1e-8)
        assert_close(m.covariance(lib.array(NEW))[i, ...], covariance, 1e-8)
        assert float(m.log_likelihood()[i]) == pytest.approx(bound)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "uniform"}, {"method": "greedy_cholesky"}, {"landmarks": X[:12] + 0.1}],
    ids=str,
)
def test_dask_points_and_targets(options):
    lazy = KernelMatrix(da.from_array(X, (30, 1)), gamma=0.5)
    m = regress(lazy, da.from_array(Y, 25), 12, shift=SHIFTS, rng=0, **options)
    expected = dense(options["landmarks"] if m.indices is None else X[m.indices], SHIFTS)
    assert_follows(m, expected)
    for found, right in ((m.predict, expected[0]), (m.variance, expected[1].diagonal())):
        assert_close(found(da.from_array(NEW, 3)).compute(), right, 1e-8)


def test_dask_factors_and_exact_solves():
    lazy = KernelMatrix(da.from_array(X, 30), gamma=0.5)
    f = nystrom(lazy, 12, rng=0)
    assert_follows(regress(f, da.from_array(Y), shift=SHIFTS), dense(X[f.indices], SHIFTS))
    found, right = (regress(A, Y, 30, shift=0.1, exact=True, rng=0).predict(NEW) for A in (lazy, K))
    assert_close(found, right, 1e-8)


@pytest.mark.filterwarnings("ignore:The fit's squared residuals")
@pytest.mark.parametrize("method", ["auto", "uniform", "greedy_cholesky"])
def test_single_precision_with_a_wide_kernel_and_a_tiny_shift(method):
    points, new = gaussian((4000, 4)), gaussian((500, 4), seed=1)
    y, truth = np.sin(points[:, 0]) + 0.3 * gaussian(4000, seed=2), np.sin(new[:, 0])
    errors = []
    for dtype in (np.float32, np.float64):
        m = regress(
            KernelMatrix(points.astype(dtype), gamma=0.02), y, 200, shift=1e-6, method=method, rng=0
        )
        assert m.predict(new).dtype == m.variance(new).dtype == dtype
        assert m.variance(points).min() >= 0
        errors.append(np.sqrt(np.mean((m.predict(new) - truth) ** 2)))
    assert errors[0] < 1.2 * errors[1] < truth.std() / 3


@pytest.mark.parametrize("method", ["auto", "uniform", "greedy_cholesky"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_duplicates_a_rank_above_the_true_one_and_a_constant_target(method, dtype):
    points = np.repeat(X[:4], 100, axis=0).astype(dtype)
    for value in (0.0, 3.0):
        m = regress(
            KernelMatrix(points), np.full(400, value), 150, shift=1e-3, method=method, rng=0
        )
        np.testing.assert_allclose(m.predict(X[:4]), value, atol=2e-3)
        assert len(set(m.indices)) == 150
        assert np.isfinite(m.log_likelihood())


def test_supervised_landmarks_predict_better_than_uniform_ones():
    points = gaussian((2000, 4))
    y, matrix = np.sin(3 * points[:, 0]) * points[:, 1], KernelMatrix(points, gamma=0.5)
    losses = [
        np.linalg.norm(
            regress(matrix, y, 150, shift=0.01, method=method, rng=0).predict(points) - y
        )
        for method in ("supervised", "uniform")
    ]
    assert losses[0] < 0.85 * losses[1]


@pytest.mark.parametrize("method", ["auto", "greedy_cholesky"])
def test_the_factor_is_never_held(method, monkeypatch):
    monkeypatch.setattr("gpucur.selection.landmarks.sampled._FACTOR_ENTRIES", 2**18)
    points = gaussian((300_000, 2))
    tracemalloc.start()
    m = regress(KernelMatrix(points), np.sin(points[:, 0]), 100, shift=1e-3, method=method, rng=0)
    error, variance = m.predict(points) - np.sin(points[:, 0]), m.variance(points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.3 * 8 * 100 * len(points)
    assert np.median(abs(error)) < 1e-3 > np.median(variance)


def test_labels_repr_and_progress(capsys):
    table, y = pd.DataFrame(X, [f"p{i}" for i in range(80)], ["u", "v"]), pd.Series(Y[:, 0])
    y.index, shifts = table.index, pd.Series(SHIFTS, table.index)
    m = regress(
        KernelMatrix(table, gamma=0.5), y[::-1], 9, shift=shifts[::-1], rng=0, progress=True
    )
    assert "regress: 100%" in capsys.readouterr().err
    assert_follows(
        m, dense(X[m.indices], SHIFTS, Y[:, 0]), pd.DataFrame(NEW[:, ::-1], columns=["v", "u"])
    )
    assert list(m.row_labels) == list(table.index[m.indices])
    assert repr(m) == "Regression(points=80, targets=1, rank=9, method='supervised', dtype=float64)"
    assert m.row_labels[0] in m._repr_html_()


@pytest.mark.parametrize(
    "options", [{"rank": 9}, {"rank": 9, "exact": True}, {"landmarks": X[:5] + 0.1}], ids=str
)
def test_a_model_survives_a_file_and_a_pickle(eager, options, tmp_path):
    m = regress(2 * K + KernelMatrix(X, kernel="linear"), Y, shift=0.1, rng=0, **options)
    gpucur.save(tmp_path / "m", m)
    expected = m.predict(NEW), m.covariance(NEW), m.log_likelihood()
    assert_follows(
        loaded := gpucur.load(tmp_path / "m", like=eager.array(X)), expected, eager.array(NEW)
    )
    assert_follows(pickle.loads(pickle.dumps(m)), expected)
    assert repr(loaded).split("dtype")[0] == repr(m).split("dtype")[0]


def test_an_exact_solve_that_stops_short_warns():
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert not regress(K, Y, 2, shift=1e-6, exact=True, max_steps=3, rng=0).converged


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.r_[Y[1:, 0], np.nan]}, "y contains NaN"),
        ({"y": Y[1:]}, r"one value for each point, in shape \(80,\)"),
        ({"y": list("abcd") * 20}, "text"),
        ({"shift": -1.0}, "positive"),
        ({"shift": -SHIFTS}, "positive"),
        ({"shift": SHIFTS[1:]}, "broadcasts to"),
        ({"rank": None}, "pass rank"),
        ({"method": "best"}, "supervised"),
        ({"landmarks": X[:9], "indices": range(9)}, "cannot be combined"),
        ({"landmarks": X[:3]}, "Leave rank out"),
        ({"landmarks": np.ones((9, 3))}, "2 features"),
        ({"K": K.to_dense(), "landmarks": X[:9]}, "pass indices"),
        ({"K": -1 * K}, "not positive semidefinite"),
        ({"K": K + -0.9 * KernelMatrix(X, gamma=0.01)}, "not positive semidefinite"),
        ({"K": nystrom(K, 9, rng=0)}, "Leave out"),
        ({"K": nystrom(K, 9, core="modified", rng=0), "rank": None}, "standard core"),
    ],
)
def test_bad_input_is_told_what_to_pass(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        regress(**{"K": K, "y": Y, "rank": 9, "shift": 0.1, "rng": 0} | change)


def test_new_points_with_other_features_are_refused():
    m = regress(K, Y, 9, shift=0.1, rng=0)
    for method in (m.predict, m.variance, m.covariance):
        with pytest.raises(ValueError, match="Pass points with 2 features"):
            method(np.ones((4, 3)))


def test_a_nystrom_result_takes_a_shift_for_each_point(lib):
    f = nystrom(KernelMatrix(lib.array(X)), 9, rng=0)
    A = host(f.to_dense()) + np.diag(SHIFTS)
    assert_close(f.solve(lib.array(Y), SHIFTS), np.linalg.solve(A, Y), 1e-11)
    assert float(f.logdet(lib.array(SHIFTS))) == pytest.approx(np.linalg.slogdet(A)[1])

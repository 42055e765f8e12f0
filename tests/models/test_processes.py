"""Neighbours, intercepts, updates, draws and leaving one out, against the dense process."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import gpucur
from benchmarks import datasets
from gpucur import KernelMatrix, kernels, regress
from gpucur.fused.nearest import nearest
from tests.cases import assert_close, gaussian
from tests.libraries import da, host
from tests.models.cases import NEW, SHIFTS, X, Y, process

KERNEL = 2.0 * kernels.Matern([1.0, 0.7])
SUM = KERNEL * kernels.Periodic(period=5.0, columns=[0]) + kernels.Laplacian(2.0) + kernels.Linear()
K = KernelMatrix(X, kernel=KERNEL)
#: Models that equal the dense process.
FULL = {
    "landmarks": {"indices": range(80)},
    "neighbours": {"indices": range(9), "neighbors": 99},
    "exact": {"indices": range(9), "neighbors": 99, "exact": True, "tol": 1e-10},
}


def assert_follows(m, expected, array=np.asarray, tolerance=1e-8):
    mean, covariance, likelihood = expected
    assert_close(m.predict(array(NEW)), mean, tolerance)
    assert_close(m.covariance(array(NEW)), covariance, tolerance)
    assert_close(m.variance(array(NEW)), covariance.diagonal(), tolerance)
    assert float(m.log_likelihood()) == pytest.approx(likelihood, rel=tolerance)


@pytest.mark.parametrize("kind", ["exact", "neighbours", "landmarks"])
@pytest.mark.parametrize(
    ("kernel", "intercept"), [(SUM, True), (KERNEL, False)], ids=["sum", "one"]
)
def test_with_all_points_it_is_the_dense_process(lib, kind, kernel, intercept, tmp_path):
    y = Y + 1000 * intercept
    m = regress(
        KernelMatrix(lib.array(X), kernel=kernel),
        y,
        shift=SHIFTS,
        intercept=intercept,
        **FULL[kind],
    )
    expected = process(kernel, X, y, SHIFTS, NEW, intercept)
    gpucur.save(tmp_path / "m", m)
    assert_follows(m, expected, lib.array)
    assert_follows(loaded := gpucur.load(tmp_path / "m"), expected)
    assert_close(loaded.shift, SHIFTS, 0)
    assert (abs(host(m.intercept) - 1000) < 9).all() == intercept


@pytest.mark.parametrize("kind", FULL)
@pytest.mark.parametrize("intercept", [False, True])
def test_leaving_one_out_equals_a_fit_without_it(eager, kind, intercept):
    points = eager.array(X)
    m = regress(
        KernelMatrix(points, kernel=KERNEL), Y, shift=SHIFTS, intercept=intercept, **FULL[kind]
    )
    right = [
        process(KERNEL, *(np.delete(Z, i, 0) for Z in (X, Y, SHIFTS)), X[[i]], intercept)[0][0]
        for i in range(80)
    ]
    assert_close(m.leave_one_out(points, Y), right, 1e-7)
    with pytest.raises(ValueError, match="same order"):
        m.leave_one_out(eager.array(X[::-1].copy()), Y)


@pytest.mark.parametrize("options", [{}, {"neighbors": 5}, {"exact": True}], ids=str)
@pytest.mark.parametrize("intercept", [True, False])
def test_an_update_equals_a_refit(lib, options, intercept, tmp_path):
    options = options | {"indices": range(12), "intercept": intercept}
    first = regress(KernelMatrix(X[:50], kernel=KERNEL), Y[:50] + intercept, shift=0.1, **options)
    gpucur.save(tmp_path / "m", first)
    m = gpucur.load(tmp_path / "m", like=lib.array(X)).update(
        lib.array(X[50:60]), Y[50:60] + intercept
    )
    m = m.update(lib.array(X[60:]), Y[60:] + intercept, SHIFTS[60:])
    right = regress(K, Y + intercept, shift=np.r_[[0.1] * 60, SHIFTS[60:]], **options)
    assert_follows(
        m, (right.predict(NEW), right.covariance(NEW), right.log_likelihood()), lib.array
    )
    assert_close(m.shift, right.shift, 0)


def test_an_update_reads_only_the_new_points_and_keeps_labels():
    sizes, table = [], pd.DataFrame(X, [f"p{i}" for i in range(80)])

    def kernel(P, Q):
        sizes.append(len(P) * len(Q))
        return KERNEL(P, Q)

    m = regress(KernelMatrix(table[:77], kernel=kernel), Y[:77], 9, shift=0.1, rng=0)
    sizes.clear()
    assert list(m.update(table[77:], Y[77:]).row_labels) == list(m.row_labels)
    assert sum(sizes) < 100


@pytest.mark.parametrize("options", [{}, {"neighbors": 99}], ids=str)
def test_draws_have_the_mean_and_covariance(lib, options):
    m = regress(
        KernelMatrix(lib.array(X), kernel=KERNEL),
        Y,
        shift=0.1,
        indices=range(9),
        intercept=True,
        **options,
    )
    draws, covariance = (
        host(m.sample(lib.array(NEW), 20_000, rng=0)),
        host(m.covariance(lib.array(NEW))),
    )
    assert draws.shape == (7, 2, 20_000)
    assert_close(draws.mean(axis=-1), host(m.predict(lib.array(NEW))), 0.02)
    assert_close(np.cov(draws.reshape(14, -1)), np.kron(covariance, np.eye(2)), 0.04)


@pytest.mark.parametrize("options", [{}, {"neighbors": 15}], ids=str)
@pytest.mark.parametrize("kernel", [KERNEL, kernels.RBF(0.5)], ids=["rough", "smooth"])
def test_draws_at_many_sorted_and_repeated_points_are_near_the_covariance(options, kernel):
    m = regress(KernelMatrix(X, kernel=kernel), Y[:, 0], 15, shift=0.1, rng=0, **options)
    new = np.repeat(np.mgrid[-3:3:20j, -3:3:15j].reshape(2, -1).T, 2, axis=0)
    draws = m.sample(new, 3000, rng=0)
    assert_close(np.cov(draws), m.covariance(new), 0.15)
    assert_close(draws[::2], draws[1::2], 1e-4)


@pytest.mark.parametrize("options", [{}, {"exact": True, "max_steps": 99}], ids=str)
def test_padding_batches_and_infinite_shifts_change_nothing(eager, options):
    masks, options = (
        np.stack([np.arange(80) % 4 > 0, np.arange(80) < 50]),
        options | {"neighbors": 4, "intercept": True},
    )
    padded, y = eager.array(np.where(masks[..., None], X, np.nan)), np.where(masks, Y[:, 0], np.nan)
    m = regress(
        KernelMatrix(padded, kernel=SUM).masked(masks), y, shift=0.1, indices=[1, 2, 3], **options
    )
    for i, mask in enumerate(masks):
        alone = regress(
            KernelMatrix(X[mask], kernel=SUM), y[i, mask], shift=0.1, landmarks=X[1:4], **options
        )
        off = regress(
            KernelMatrix(X, kernel=SUM),
            y[i],
            shift=np.where(mask, 0.1, np.inf),
            indices=[1, 2, 3],
            **options,
        )
        assert_follows(off, (alone.predict(NEW), alone.covariance(NEW), alone.log_likelihood()))
        assert_close(host(m.predict(eager.array(NEW)))[i], alone.predict(NEW), 1e-8)
        assert_close(host(m.covariance(eager.array(NEW)))[i], alone.covariance(NEW), 1e-8)
        assert host(m.log_likelihood())[i] == pytest.approx(alone.log_likelihood())


@pytest.mark.parametrize("features", [2, 40])
def test_the_search_finds_the_nearest_earlier_points(lib, features):
    P, limits = gaussian((300, features)), np.arange(300)
    distances = np.where(limits < limits[:, None], cdist(P, P), np.inf)
    right = np.where(np.sort(distances)[:, :7] < np.inf, np.argsort(distances)[:, :7], -1)
    for search in (nearest, nearest.__wrapped__):
        np.testing.assert_array_equal(host(search(*map(lib.array, (P, P, limits)), 7)), right)


def rough_field(n=2000):
    """Sorted, as real tables are."""
    points = np.random.default_rng(0).uniform(0, 20, (n + 300, 2))
    y = np.linalg.cholesky(KERNEL(points) + 0.05 * np.eye(n + 300)) @ gaussian(n + 300)
    order = np.argsort(points[:n, 0])
    return KERNEL, 0.05, points[order], y[order], points[n:], y[n:]


def casp(n=2500):
    if not (datasets.DATA / "CASP.csv").exists():
        pytest.skip("GPUCUR_DATA does not name a folder with CASP.csv")
    points, y = datasets.casp(scaled=False)
    t = gpucur.tune(KernelMatrix(points[:n], kernel="matern"), y[:n], rng=0)
    return t.kernel, t.shift, points[:n], y[:n] - 7, points[n : n + 500], y[n : n + 500] - 7


@pytest.mark.parametrize("data", [rough_field, pytest.param(casp, marks=pytest.mark.large)])
def test_30_neighbours_are_near_the_exact_process_and_precondition_it(data):
    kernel, shift, points, y, new, truth = data()
    mean, covariance, likelihood = process(kernel, points, y, shift, new)
    for dtype in (np.float64, np.float32):
        m = regress(
            KernelMatrix(points.astype(dtype), kernel=kernel),
            y,
            100,
            shift=shift,
            neighbors=30,
            rng=0,
        )
        assert np.median(abs(m.variance(new) / covariance.diagonal() - 1)) < 0.1
        assert abs(m.log_likelihood() - likelihood) < 0.02 * len(y)
        assert np.linalg.norm(m.predict(new) - truth) < 1.02 * np.linalg.norm(mean - truth)
    options = {"shift": shift, "exact": True, "tol": 1e-2, "max_steps": 8, "rng": 0}
    assert regress(KernelMatrix(points, kernel=kernel), y, 100, neighbors=30, **options).converged
    with pytest.warns(RuntimeWarning, match="did not converge"):
        regress(KernelMatrix(points, kernel=kernel), y, 100, **options)


@pytest.mark.filterwarnings("ignore:The fit's squared residuals")
@settings(max_examples=20)
@given(st.floats(-9, 0), st.integers(1, 12), st.sampled_from([KERNEL, kernels.RBF(5.0), SUM]))
def test_no_variance_is_negative_in_single_precision(decades, neighbors, kernel):
    points = np.round(2 * X).astype(np.float32)
    m = regress(
        KernelMatrix(points, kernel=kernel), Y, 5, shift=10**decades, neighbors=neighbors, rng=0
    )
    assert m.variance(points).dtype == np.float32
    assert m.variance(points).min() >= 0
    assert np.isfinite(m.predict(NEW)).all()


@pytest.mark.every_case
@pytest.mark.parametrize("options", [{}, {"neighbors": 99}], ids=str)
def test_jax_in_32_bits_follows_the_dense_process(jax32, options):
    @jax.jit
    def fit(points):
        m = regress(
            KernelMatrix(points, kernel=KERNEL),
            Y,
            9 if options else 80,
            shift=0.1,
            intercept=True,
            rng=0,
            **options,
        )
        return m.predict(NEW.tolist()), m.variance(NEW.tolist()), m.log_likelihood(), m.converged

    found, (mean, covariance, likelihood) = (
        fit(jax32.array(X)),
        process(KERNEL, X, Y, 0.1, NEW, True),
    )
    for own, right in zip(found, (mean, covariance.diagonal(), likelihood, 1), strict=True):
        assert_close(own, right, 2e-3)
    assert found[0].dtype == np.float32


@pytest.mark.parametrize("unit", [100, 1e-4])
@pytest.mark.parametrize("options", [{}, {"neighbors": 5}], ids=str)
def test_a_target_in_other_units_warns_when_a_variance_is_asked_for(unit, options):
    m = regress(K, unit * Y, 20, shift=0.1, rng=0, **options)
    m.predict(NEW)
    for call in (m.variance, m.covariance, lambda new: m.sample(new, 1)):
        with pytest.warns(RuntimeWarning, match="gpucur.tune"):
            call(NEW)


def test_the_bar_of_an_exact_solve_shows_its_residual(capsys):
    regress(K, Y, 5, shift=0.1, exact=True, tol=1e-3, rng=0, progress=True)
    assert "residual" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"K": K.to_dense()}, "leave neighbors out"),
        ({"K": KernelMatrix(X, kernel=lambda P, Q: P @ Q.T)}, "gpucur.kernels"),
        ({"K": KernelMatrix(da.from_array(X))}, r"X.compute\(\)"),
        ({"K": KernelMatrix(scipy.sparse.csr_array(X))}, r"X.toarray\(\)"),
        ({"neighbors": -1}, "at least 0"),
        ({"tol": 0.1}, "exact=True"),
        ({"intercept": "yes"}, "True or False"),
        ({"shift": np.full(80, np.inf)}, "at least one point"),
    ],
)
def test_bad_input_is_told_what_to_pass(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        regress(**{"K": K, "y": Y, "rank": 9, "shift": 0.1, "neighbors": 3} | change)

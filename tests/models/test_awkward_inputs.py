"""Inputs on which a kernel method can go wrong in silence, against double precision."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpucur
from gpucur import KernelMatrix, kernels, nystrom, regress
from gpucur.backends import NUMPY
from gpucur.selection.landmarks.completion import complete
from tests.cases import assert_close, gaussian
from tests.libraries import da, host
from tests.models.cases import NEW, X, Y, process

y = Y[:, 0]


@pytest.mark.parametrize("dust", [-1e-17, 0, 1e-20, 1e-17])
@pytest.mark.parametrize(
    "options", [{}, {"method": "pivoted_cholesky"}, {"indices": range(10)}], ids=str
)
def test_a_variable_that_is_only_rounding_error_harms_no_other(eager, dust, options):
    A = np.cov(gaussian((40, 6)) @ gaussian((6, 300), seed=1))
    A[3], A[:, 3], A[3, 3] = *[1e-16 * gaussian(40)] * 2, dust
    assert_close(nystrom(eager.array(A), 10, rng=0, **options).to_dense(), A, 1e-11)
    m = regress(eager.array(A), A[0], 10, shift=0.1, rng=0, **options)
    assert_close(m.predict(eager.array(A)), A @ np.linalg.solve(A + 0.1 * np.eye(40), A[0]), 1e-9)


def test_reordering_against_a_mere_numbering_warns():
    with pytest.warns(UserWarning, match="merely numbered"):
        regress(KernelMatrix(pd.DataFrame(X)), pd.Series(y)[::-1], 5, shift=0.1)


@pytest.mark.parametrize("options", [{}, {"neighbors": 3}, {"exact": True}], ids=str)
def test_a_result_shares_no_memory_with_its_input(eager, options):
    given = [eager.array(np.array(Z)) for Z in (X, y, X[:9], [1.0, 2.0], 2.0, np.full(80, 0.1))]
    points, targets, landmarks, scales, weight, shifts = given
    K, new = KernelMatrix(points, length_scale=scales) * weight, eager.array(NEW)
    m, f = (
        regress(K, targets, shift=shifts, landmarks=landmarks, **options),
        nystrom(K, landmarks=landmarks),
    )

    def outputs():
        return [
            host(Z).copy()
            for Z in (
                m.predict(new),
                m.shift,
                m.update(new, NEW[:, 0], 0.1).predict(new),
                f.transform(new),
            )
        ]

    before = outputs()
    for array in given:
        array *= 3
    np.testing.assert_equal(outputs(), before)


@pytest.mark.parametrize("method", ["auto", "uniform", "rpcholesky", "leverage"])
@pytest.mark.parametrize(
    "kind", [np.asarray, lambda X: da.from_array(X, 2500)], ids=["array", "dask"]
)
def test_no_method_misses_a_rare_direction(method, kind, monkeypatch):
    monkeypatch.setattr("gpucur.selection.landmarks.sampled._FACTOR_ENTRIES", 2**12)
    points = np.eye(6)[np.r_[np.zeros(600 if method == "leverage" else 7000, int), 1:6]]
    targets = points @ np.arange(1.0, 7)
    m = regress(
        KernelMatrix(kind(points), kernel="linear"), targets, 10, shift=1e-6, method=method, rng=0
    )
    assert_close(m.predict(points), targets, 1e-5)


def test_rare_directions_are_found_behind_more_missed_points_than_a_pool_holds(monkeypatch):
    monkeypatch.setattr("gpucur.selection.landmarks.completion._POOL_ENTRIES", 2**12)
    kinds = np.r_[np.zeros(6, int), np.ones(50_000, int), 2:6]
    K, random = KernelMatrix(np.eye(6)[kinds], kernel="linear"), NUMPY.random(0)
    found = complete(K, K.diagonal(), np.arange(6), random)
    assert sorted(kinds[found]) == list(range(6))


@pytest.mark.parametrize("method", ["auto", "uniform"])
@pytest.mark.parametrize("real", [np.float32, np.float64])
def test_as_many_landmarks_as_the_rank_give_the_exact_fit(method, real):
    bulk = gaussian((9000, 25)) @ gaussian((25, 40), seed=1)
    points = np.r_[bulk, gaussian((15, 40), seed=2)].astype(real)
    targets = points @ gaussian((40,), real, 3)
    m = regress(
        KernelMatrix(points, kernel="linear"), targets, 40, shift=1e-5, method=method, rng=0
    )
    assert_close(m.predict(points), targets, 1e-4)


@settings(max_examples=10)
@given(st.integers(0, 99), st.integers(0, 20))
def test_with_more_landmarks_than_distinct_points_the_fit_is_exact(seed, spare):
    points = np.round(np.random.default_rng(seed).exponential(size=(900, 2)) * 1.5)
    targets, distinct = np.sin(points).sum(axis=1), np.unique(points, axis=0)
    m = regress(
        KernelMatrix(points, length_scale=1.0), targets, len(distinct) + spare, shift=0.01, rng=0
    )
    assert_close(
        m.predict(distinct), process(kernels.RBF(1.0), points, targets, 0.01, distinct)[0], 1e-7
    )


@pytest.mark.parametrize("off", [1e20, np.inf])
@pytest.mark.parametrize("method", ["auto", "greedy_cholesky"])
def test_landmarks_avoid_points_that_their_shift_switches_off(off, method):
    points = gaussian((2000, 2))
    kept = points[:, 0] > 1
    m = regress(
        KernelMatrix(points, gamma=1),
        points[:, 1],
        25,
        shift=np.where(kept, 1e-3, off),
        method=method,
        rng=0,
    )
    assert kept[m.indices].all()


def test_jax_in_32_bits_keeps_large_integer_targets(jax32):
    K, targets = KernelMatrix(jax32.array(X), gamma=0.5), np.round(y * 1e10).astype(np.int64)
    found = regress(K, targets, shift=0.1, indices=range(9)).predict(jax32.array(NEW))
    assert_close(
        found,
        regress(KernelMatrix(X, gamma=0.5), targets, shift=0.1, indices=range(9)).predict(NEW),
        1e-3,
    )


def test_loading_into_32_bits_warns_only_if_it_does_harm(jax32, tmp_path):
    def load(result):
        gpucur.save(tmp_path / "m", result)
        return gpucur.load(tmp_path / "m", like=jax32.array(X))

    load(regress(KernelMatrix(X, gamma=0.5), y, 9, shift=0.1, rng=0))
    for result in (
        regress(KernelMatrix(X, length_scale=5.0), y, 40, shift=1e-9, rng=0),
        regress(KernelMatrix(X + 1e9), y, 9, shift=0.1, rng=0),
        gpucur.cur(X * 1e60, 2, rng=0),
    ):
        with pytest.warns(RuntimeWarning, match="are not right"):
            load(result)


QUIET = gaussian((600, 2)).astype(np.float32)


def test_single_precision_with_a_tiny_shift_gives_double_precisions_answers(eager):
    targets, new = np.sin(QUIET[:, 0]), eager.array(QUIET[:9] / 2)
    m = regress(KernelMatrix(eager.array(QUIET), length_scale=2.0), targets, 90, shift=1e-6, rng=0)
    right = process(
        kernels.RBF(2.0), QUIET.astype(float), targets, 1e-6, QUIET[:9].astype(float) / 2
    )
    assert host(m.predict(new)).dtype == host(m.variance(new)).dtype == np.float32
    # Landmarks that were chosen in single precision leave 1e-8 of the kernel unexplained.
    np.testing.assert_allclose(host(m.variance(new)), right[1].diagonal(), atol=3e-8)
    assert float(m.log_likelihood()) == pytest.approx(right[2], rel=0.01)


def test_without_double_precision_it_warns_or_does_not_converge(jax32):
    def fit(points):
        return regress(
            KernelMatrix(points, length_scale=2.0), QUIET[:, 0], shift=1e-7, indices=range(90)
        )

    assert not jax.jit(fit)(QUIET).converged
    with pytest.warns(RuntimeWarning, match="cannot resolve"):
        fit(jax32.array(QUIET))


@pytest.mark.parametrize(
    "kernel", [kernels.Matern(1e-20, 2.5), kernels.RationalQuadratic(1e-20)], ids=repr
)
def test_a_kernel_is_zero_far_beyond_its_length_scale(lib, kernel):
    assert_close(kernel(lib.array(QUIET[:30])), np.eye(30), 1e-6)


def test_a_mask_covers_the_rows_of_a_table_that_have_missing_values():
    table = pd.DataFrame(X).astype("Float64").mask(X > 1.5)
    kept = table.notna().all(axis=1)
    found = regress(KernelMatrix(table).masked(kept), y, shift=0.1, landmarks=NEW)
    assert_close(
        found.predict(NEW),
        regress(KernelMatrix(X[kept]), y[kept], shift=0.1, landmarks=NEW).predict(NEW),
        1e-9,
    )
    with pytest.raises(ValueError, match=r"Column 0 of X has missing.*K.masked"):
        regress(KernelMatrix(table), y, 5, shift=0.1)


def test_an_unknown_method_is_refused_beside_given_landmarks():
    with pytest.raises(ValueError, match="Unknown method"):
        nystrom(KernelMatrix(X), landmarks=NEW, method="best")


@pytest.mark.parametrize("count", [30, 90])
@pytest.mark.parametrize("shift", [1e-3, 1e-4, 1e-5])
def test_landmarks_that_single_precision_cannot_tell_apart_spoil_no_likelihood(count, shift):
    found, right = (
        regress(
            KernelMatrix(P, length_scale=2.0), np.sin(P[:, 0]), shift=shift, indices=range(count)
        )
        for P in (QUIET, QUIET.astype(float))
    )
    assert found.log_likelihood() == pytest.approx(right.log_likelihood(), abs=0.03 * 600, rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_default_landmarks_serve_a_small_term_beside_a_trend(seed):
    t = np.random.default_rng(0).uniform(0, 10, (1000, 1))
    truth = t[:, 0] + np.sin(1.7 * t[:, 0])
    K = KernelMatrix(t, kernel=kernels.Linear() + 3.0 * kernels.Matern(3.0))
    model = regress(K, truth + 0.1 * gaussian(1000), 60, shift=0.01, rng=seed)
    assert np.std(model.predict(t) - truth) < 0.04

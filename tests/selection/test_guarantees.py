"""The theorems behind the papers' selectors, checked with plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import gpucur
from gpucur.backends import NUMPY
from gpucur.matrices import DenseMatrix
from gpucur.selection.dual_set import dual_set_weights
from gpucur.selection.near_optimal import adaptive_columns
from gpucur.selection.ucs import barriers, potential, unweighted_columns
from tests.cases import assert_close, best_error, decaying, gaussian, with_spectrum
from tests.libraries import host


@st.composite
def frames(draw):
    """Orthonormal rows, whose columns may differ much in length, and a count between p and n."""
    p = draw(st.integers(1, 6))
    count = draw(st.integers(p + 1, 3 * p + 4))
    n, seed = draw(st.integers(count + 1, 60)), draw(st.integers(0, 1000))
    lengths = np.exp(draw(st.sampled_from([0, 3])) * gaussian((n, 1), seed=seed + 1))
    X = gaussian((n, p), draw(st.sampled_from([np.float64, np.complex128])), seed) * lengths
    return np.linalg.qr(X)[0].conj().T, count


def test_the_potential_has_its_check_value():
    assert potential(4, 60, 8) == pytest.approx(144.873273325, abs=1e-8)


def published_barriers(values, T, unchosen):
    s, p = values.min(), len(values)
    now = brentq(lambda x: np.sum(1 / (values - x)) - T, s - 2 * p / T, s - 0.5 / T, xtol=1e-16)

    def equation(x):
        w = 1 / ((values - now) * (values - x))
        left = (x - now) * (unchosen + np.sum((1 - values) / (values - now)))
        return left - np.sum((1 - values) * w) / np.sum(w)

    return now, brentq(equation, now, s - 1e-9 * (s - now), xtol=1e-16)


@given(frames())
def test_ucs_keeps_its_step_condition_and_eigenvalue_bound(frame):
    V, count = frame
    (p, n), indices = V.shape, unweighted_columns(NUMPY, V, count)
    T, B = potential(p, n, count), np.zeros((p, p), V.dtype)
    assert len(set(indices)) == count
    for r, i in enumerate(indices):
        values = np.linalg.eigvalsh(B)[::-1]
        now, after = published_barriers(values, T, n - r)
        found = np.concatenate(barriers(NUMPY, values, T, n - r))
        assert_close(found, values[-1] - np.array([now, after]), 1e-7)
        B += np.outer(V[:, i], V[:, i].conj())
        assert np.trace(np.linalg.inv(B - after * np.eye(p))).real <= T * (1 + 1e-9)
    gap = (np.sqrt(count) - np.sqrt(p)) ** 2
    assert np.linalg.eigvalsh(B)[0] >= gap / ((np.sqrt(n - p) + np.sqrt(count)) ** 2 + gap)


@given(frames(), st.sampled_from([0, 1, 4]))
def test_the_dual_set_keeps_both_inequalities(frame, spread):
    V, steps = frame
    energies = spread * np.exp(spread * gaussian(V.shape[1]))
    s = dual_set_weights(NUMPY, V, energies, steps)
    assert s.min() >= 0
    assert np.count_nonzero(s) <= steps
    assert np.linalg.eigvalsh((V * s) @ V.conj().T)[0] >= (1 - np.sqrt(len(V) / steps)) ** 2
    assert s @ energies <= energies.sum()


def projected(C, A):
    return C @ np.linalg.pinv(C) @ A


def uneven(seed=0):
    """Slow decay, with columns and rows of very different lengths."""
    A = with_spectrum(120, 90, 1 / np.arange(1, 91), seed=seed)
    return A * np.exp(gaussian((120, 1), seed=seed + 1) + gaussian(90, seed=seed + 2))


@pytest.mark.parametrize("count", [6, 20])
def test_dual_set_columns_keep_their_error_bound(count):
    A = uneven()
    C = gpucur.cur(A, 5, n_cols=count, method=gpucur.DualSet(exact=True)).C
    factor = 1 + 1 / (1 - np.sqrt(5 / count)) ** 2
    assert np.linalg.norm(A - projected(C, A)) ** 2 <= factor * best_error(A, 5) ** 2


def test_adaptive_sampling_keeps_its_bound_on_average():
    # Theorem 3 of Wang and Zhang. Three long rows hold most of the residual.
    A = gaussian((200, 3)) @ gaussian((3, 40), seed=1) * 1e-3
    A[[7, 90, 150]] = gaussian((3, 40), seed=2)
    C, first, more = A[:, :3], np.array([0, 1]), 12

    def error(rows):
        return np.linalg.norm(A - projected(A[rows].T, projected(C, A).T).T) ** 2

    draws = [
        adaptive_columns(DenseMatrix(A.T), first, 2 + more, NUMPY.random(s)) for s in range(40)
    ]
    left = np.linalg.norm(A.T - projected(A[first].T, A.T)) ** 2
    bound = np.linalg.norm(A - projected(C, A)) ** 2 + 3 / more * left
    assert np.mean([error(rows) for rows in draws]) <= bound
    assert all(set(first) <= set(rows) for rows in draws)
    # Blind draws break the bound here, so the test can fail.
    assert (
        np.mean([error(np.random.default_rng(s).permutation(200)[:14]) for s in range(40)]) > bound
    )


@pytest.mark.parametrize("epsilon", [1.0, 0.5])
def test_fast_cur_is_within_one_plus_epsilon_on_average(epsilon):
    A, method = uneven(), gpucur.NearOptimal(epsilon=epsilon)
    results = [gpucur.cur(A, 2, method=method, rng=seed) for seed in range(10)]
    n_cols, n_rows = results[0].U.shape
    assert 2 * 2 / epsilon < n_cols < 2 * n_cols / epsilon < n_rows < 120
    assert np.mean([f.error(A) for f in results]) <= (1 + epsilon) * best_error(A, 2)


@pytest.mark.parametrize("kind", [gpucur.UCS, gpucur.DualSet])
def test_the_exact_modes_are_deterministic(kind):
    first, second = (gpucur.cur(uneven(), 5, method=kind(exact=True), rng=s) for s in (0, 1))
    np.testing.assert_array_equal(first.col_indices, second.col_indices)
    np.testing.assert_array_equal(first.row_indices, second.row_indices)


@pytest.mark.parametrize("method", ["uniform", gpucur.Leverage(2, exact=True)])
def test_the_first_draw_has_the_right_distribution(method):
    A = uneven()[:10, :8]
    scores = np.ones(8) if method == "uniform" else (np.linalg.svd(A)[2][:2] ** 2).sum(axis=0)
    drawn = [gpucur.interpolative(A, 2, method=method, rng=s).indices[0] for s in range(600)]
    distance = np.cumsum(np.bincount(drawn, minlength=8) / 600 - scores / scores.sum())
    assert np.abs(distance).max() < 1.63 / np.sqrt(600)  # Kolmogorov and Smirnov, at 1%.


def test_expected_sampling_keeps_each_column_about_as_often_as_its_chance():
    A, method = uneven()[:30, :40], gpucur.Leverage(3, exact=True, sampling="expected")
    scores = (np.linalg.svd(A)[2][:3] ** 2).sum(axis=0)
    t = brentq(lambda t: np.minimum(1, t * scores).sum() - 12, 1, 1e9)
    drawn = [gpucur.interpolative(A, 12, method=method, rng=s).indices for s in range(300)]
    shares = np.bincount(np.ravel(drawn), minlength=40) / 300
    assert np.abs(shares - np.minimum(1, t * scores)).max() < 0.12


@pytest.mark.parametrize("sampling", ["exactly", "expected"])
def test_subspace_sampling_inverts_the_rescaled_intersection(eager, sampling):
    A, method = uneven(), gpucur.Leverage(exact=True, sampling=sampling)
    f = gpucur.cur(
        eager.array(A), 3, n_cols=8, n_rows=30, method=method, core="intersection", rng=0
    )
    C, R, rows = host(f.C), host(f.R), host(f.row_indices)
    chances = (np.linalg.qr(C)[0] ** 2).sum(axis=1)[rows] / 8
    D = np.diag(np.minimum(1, 30 * chances) ** -0.5)
    assert_close(f.to_dense(), C @ np.linalg.pinv(D @ C[rows]) @ D @ R, 1e-10)


def test_one_stage_sampling_draws_rows_by_the_matrix():
    A = 1e-6 * gaussian((50, 40))
    A[[3, 30], [5, 7]] = 1
    f = gpucur.cur(A, 2, method=gpucur.Leverage(two_stage=False), rng=0)
    assert (sorted(f.row_indices), sorted(f.col_indices)) == ([3, 30], [5, 7])


def test_a_sample_of_a_matrix_of_high_rank_is_left_as_it_fell():
    A = np.hstack([gaussian((40, 30)), np.zeros((40, 300))])
    assert np.count_nonzero(gpucur.cur(A, 10, method="uniform", rng=0).col_indices < 30) < 5


def test_uniform_landmarks_miss_nothing_of_a_matrix_of_low_rank(eager):
    K = np.diag(np.arange(90) % 30 == 0).astype(float)
    assert float(gpucur.nystrom(eager.array(K), 5, method="uniform", rng=0).trace_error) < 1e-13


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: gpucur.UCS(p=0), ValueError, "at least 1"),
        (lambda: gpucur.UCS(exact="yes"), TypeError, "True or False"),
        (lambda: gpucur.NearOptimal(epsilon=2), ValueError, "at most 1"),
        (lambda: gpucur.Leverage(sampling="some"), ValueError, "'exactly'"),
        (lambda: gpucur.cur(decaying(), 5, n_cols=8, method=gpucur.UCS(8)), ValueError, "lower p"),
    ],
)
def test_bad_options_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()

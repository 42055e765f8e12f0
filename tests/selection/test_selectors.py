"""Each selector against its definition, or against SciPy."""

import numpy as np
import pytest
import scipy.linalg

import gpucur
from benchmarks import datasets, references
from tests.cases import GUIDED, best_error, decaying, eps, gaussian, relative_error, with_spectrum
from tests.libraries import host


def test_qr_gives_lapacks_pivots(lib):
    A = with_spectrum(80, 60, 0.9 ** np.arange(60), np.complex128)
    f = gpucur.cur(lib.array(A), 42, method="qr")
    columns, rows = references.pivoted_qr(A, 42)
    np.testing.assert_array_equal(host(f.col_indices), columns)
    np.testing.assert_array_equal(host(f.row_indices), rows)


@pytest.mark.parametrize(("dtype", "rank"), [(np.complex128, 46), (np.float32, 18)])
def test_each_qr_pivot_has_the_longest_residual_up_to_rounding(eager, dtype, rank):
    for seed in range(6):
        A = with_spectrum(80, 60, 0.5 ** np.arange(60), dtype, seed)
        f = gpucur.cur(eager.array(A), rank, method="qr")
        for X, pivots in ((A, host(f.col_indices)), (host(f.C).T, host(f.row_indices))):
            R = np.linalg.qr(np.hstack([X[:, pivots], X]).astype(complex), mode="r")
            longest = [np.linalg.norm(R[i:], axis=0).max() for i in range(rank)]
            rounding = 8 * eps(dtype) * longest[0]
            assert (abs(np.diag(R)[:rank]) >= 0.995 * np.array(longest) - rounding).all()


def test_deim_gives_the_pivots_of_the_exact_singular_vectors(lib):
    A = decaying()
    f = gpucur.cur(lib.array(A), 8, method="deim", rng=0)
    U, _, Vh = np.linalg.svd(A)
    columns, rows = references.deim(U, Vh, 8)
    np.testing.assert_array_equal(host(f.col_indices), columns)
    np.testing.assert_array_equal(host(f.row_indices), rows)


def test_lu_rows_are_the_partial_pivots_of_the_columns(lib):
    f = gpucur.cur(lib.array(decaying()), 8, method="lu", rng=0)
    order = np.argsort(scipy.linalg.lu(host(f.C), p_indices=True)[0])
    np.testing.assert_array_equal(host(f.row_indices), order[:8])


@pytest.mark.parametrize("bound", [1.05, 1.001])
def test_maxvol_bounds_every_coefficient(eager, bound):
    A = with_spectrum(200, 150, 1 / np.arange(1, 151), np.complex128)
    f = gpucur.cur(eager.array(A), 20, method=gpucur.MaxVol(bound), rng=0)
    C = host(f.C)
    assert np.abs(np.linalg.pinv(C) @ A).max() <= bound + 1e-9
    assert np.abs(C @ np.linalg.inv(C[host(f.row_indices)])).max() <= bound + 1e-9


def test_greedy_is_near_the_best_of_all_pairs():
    A = decaying(12, 10)
    pairs = [A[:, [i, j]] for i in range(10) for j in range(i)]
    best = min(np.linalg.norm(A - C @ np.linalg.pinv(C) @ A) for C in pairs)
    assert gpucur.interpolative(A, 2, rng=0).error(A) <= 1.05 * best


def test_greedy_wastes_no_pick_on_a_duplicate():
    A = np.repeat(gaussian((300, 200)), 3, axis=1)
    assert len(set(gpucur.interpolative(A, 30, rng=0).indices // 3)) == 30


def test_greedy_never_prefers_a_zero_row():
    rng = np.random.default_rng(0)
    left, right = (
        gaussian(s, np.complex128, i) * (rng.random(s) < 0.25)
        for i, s in enumerate([(8, 3), (3, 17)])
    )
    for scale in 10.0 ** np.arange(-150, 151, 10):
        A = scale * (left @ right)
        assert relative_error(gpucur.cur(A, 3, rng=0), A) < 1e-14


def test_greedy_sees_past_a_large_offset_in_single_precision():
    A = (with_spectrum(400, 300, 1 / np.arange(1, 301)) + 30).astype(np.float32)
    exact = A.astype(np.float64)
    peer = references.cur_error(exact, *references.pivoted_qr(exact, 20))
    assert gpucur.cur(A, 20, rng=0).error(A) <= 1.05 * peer


def test_greedy_finds_rare_rows_on_a_very_long_side(eager):
    A = gaussian((40000, 3)) @ gaussian((3, 30), seed=1)
    A[[5, 20000, 39999]] += gaussian((3, 30), seed=2)
    assert relative_error(gpucur.cur(eager.array(A), 6, rng=0), A) < 1e-12


@pytest.mark.parametrize("method", GUIDED)
def test_the_sparse_sketch_keeps_every_dominant_row(method):
    values = np.where(np.arange(900) % 13 == 0, 1.0, 1e-6)
    A = np.diag(values)
    assert gpucur.cur(A, 70, method=method, rng=0).error(A) <= 1.01 * best_error(A, 70)


@pytest.mark.parametrize("name", ["china", "digits", "arcene", "sttm", "eeg"])
def test_the_default_beats_pivoted_qr_and_deim_on_real_data(name):
    load, rank = datasets.DENSE[name]
    try:
        A = load()
    except FileNotFoundError:
        pytest.skip(f"{name} is not in the folder that GPUCUR_DATA names")
    U, _, Vh = np.linalg.svd(A, full_matrices=False)
    choices = references.pivoted_qr(A, rank), references.deim(U, Vh, rank)
    peer = min(references.cur_error(A, *choice) for choice in choices)
    assert np.median([gpucur.cur(A, rank, rng=seed).error(A) for seed in range(5)]) < peer


class Fixed(gpucur.Selector):
    def __init__(self, indices):
        self.indices = indices

    def columns(self, A, count, random):
        return self.indices


def test_a_users_selector_runs_and_is_named(lib):
    f = gpucur.cur(lib.array(decaying()), 2, method=Fixed([4, 9]))
    assert (f.method, host(f.col_indices).tolist(), host(f.row_indices).tolist()) == (
        "fixed",
        [4, 9],
        [4, 9],
    )


@pytest.mark.parametrize(
    ("indices", "message"), [([1, 1], "repeats"), ([1], "must have 2"), ([1, 99], "out of range")]
)
def test_a_users_wrong_choice_is_caught(indices, message):
    with pytest.raises(ValueError, match=f"'fixed'.*{message}"):
        gpucur.cur(decaying(), 2, method=Fixed(indices))


@pytest.mark.parametrize("make", [lambda: gpucur.MaxVol(1.0), lambda: gpucur.DEIM(-1)])
def test_bad_selector_options_are_refused(make):
    with pytest.raises(ValueError, match="must be"):
        make()

"""Choices that keep some picks, leave others out, or follow an earlier result."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator
from sklearn.datasets import load_digits

import gpucur
from gpucur import KernelMatrix, cur, interpolative, nystrom, regress
from tests.cases import (
    METHODS,
    Recorded,
    assert_distinct,
    decaying,
    degenerate,
    drifting,
    eps,
    gaussian,
    laplace,
    pulses,
    relative_error,
    with_spectrum,
)
from tests.libraries import da, host

RULES = ["greedy_cholesky", "rpcholesky", "pivoted_cholesky", "greedy"]
POINTS = gaussian((400, 3))


def projection_error(A, indices):
    C = A[:, host(indices)]
    return np.linalg.norm(A - C @ np.linalg.lstsq(C, A)[0]) / np.linalg.norm(A)


def assert_steered(indices, count, size, kept=(), excluded=()):
    assert_distinct(indices, count, size)
    assert host(indices)[: len(kept)].tolist() == list(kept)
    assert not set(host(indices).tolist()) & set(excluded)


@pytest.mark.parametrize("method", ["auto", "sweep"])
@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_kept_picks_come_first_and_excluded_ones_never(lib, dtype, method):
    A, kept, banned = decaying(dtype=dtype), [31, 4], list(range(5, 30))
    g = interpolative(lib.array(A), 8, indices=kept, exclude=banned, method=method, rng=0)
    assert_steered(g.indices, 8, 40, kept, banned)
    assert relative_error(g, A) == pytest.approx(projection_error(A, g.indices), rel=1e-4)
    sides = {"col_indices": kept, "exclude_cols": banned, "exclude_rows": np.arange(60) > 20}
    f = cur(lib.array(A), 8, row_indices=[9], method=method, rng=0, **sides)
    assert_steered(f.col_indices, 8, 40, kept, banned)
    assert_steered(f.row_indices, 8, 60, [9], range(21, 60))
    given = cur(A, col_indices=host(f.col_indices), row_indices=host(f.row_indices))
    assert relative_error(f, A) == pytest.approx(relative_error(given, A), rel=1e-4)


@pytest.mark.parametrize("rule", RULES)
def test_landmarks_are_steered(lib, rule):
    K, kept, banned = KernelMatrix(lib.array(POINTS), gamma=0.2), [7, 3], range(8, 380)
    f = nystrom(K, 20, indices=kept, exclude=banned, method=rule, rng=0)
    assert_steered(f.indices, 20, 400, kept, banned)
    given = nystrom(KernelMatrix(POINTS, gamma=0.2), indices=host(f.indices))
    assert float(f.trace_error) == pytest.approx(given.trace_error, rel=1e-6)


@pytest.mark.parametrize(
    "A", [load_digits().data, laplace(500, 400), pulses()], ids=["digits", "kernel", "tails"]
)
def test_with_half_kept_the_error_is_near_a_fresh_choices(A):
    fresh, both = interpolative(A, 20, method="greedy", rng=0), cur(A, 20, rng=0)
    g = interpolative(A, 20, indices=fresh.indices[::2], rng=1)
    f = cur(A, 20, col_indices=both.col_indices[::2], row_indices=both.row_indices[::2], rng=1)
    # On a pulse, one pick is worth a factor of five.
    slack = 2 if A.shape == (500, 200) else 1.1
    assert g.error(A) < slack * fresh.error(A)
    assert f.error(A) < slack * both.error(A)
    assert abs(g.coefficients).max() < 100


def test_new_picks_make_up_for_poor_kept_ones():
    K, clump = KernelMatrix(POINTS, gamma=0.2), np.argsort(np.linalg.norm(POINTS, axis=1))[:10]
    f, apart = nystrom(K, 30, indices=clump, rng=0), nystrom(K, 20, rng=0)
    assert f.trace_error < nystrom(K, indices=np.union1d(clump, apart.indices)).trace_error


def test_excluded_columns_still_guide_the_choice():
    """Only one free column is like the many that are excluded, and it is the shortest."""
    A = gaussian((50, 60))
    A[:, 10:] = A[:, :1] + 0.01 * A[:, 10:]
    A[:, 0] /= 2
    assert interpolative(A, 1, exclude=range(10, 60), rng=0).indices == [0]
    assert nystrom(A.T @ A, 1, exclude=range(10, 60), rng=0).indices == [0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", degenerate())
def test_a_matrix_of_low_rank_is_recovered_whatever_is_kept(name, dtype):
    A, kept = degenerate(dtype=dtype)[name], [0, 8, 16]
    results = [
        *(interpolative(A, 12, indices=kept, method=m, rng=0) for m in ("auto", "sweep")),
        cur(A, 12, col_indices=kept, row_indices=[0, 5, 10], rng=0),
        interpolative(A, start=interpolative(A, 12, rng=0), rng=0),
        cur(A, start=cur(A, 12, rng=0), rng=0),
    ]
    for f in results:
        assert relative_error(f, A) < 100 * eps(dtype)
        assert_distinct(f._chosen()["columns"], 12, 40)


@settings(max_examples=40)
@given(st.data())
def test_any_wishes_on_any_shape(data):
    m, n = data.draw(st.integers(1, 14)), data.draw(st.integers(1, 14))
    A = (
        gaussian((m, 3)) @ gaussian((3, n), seed=1)
        if data.draw(st.booleans())
        else gaussian((m, n))
    )
    order = data.draw(st.permutations(range(n)))
    count = data.draw(st.integers(1, n))
    kept, banned = (
        order[: data.draw(st.integers(0, count))],
        order[data.draw(st.integers(count, n)) :],
    )
    wishes = {"indices": kept, "exclude": banned}
    start = interpolative(A, data.draw(st.integers(1, n)), rng=0)
    for more in ({}, {"method": "sweep"}, {"start": start}, {"target": A[:, 0]}, {"weight": A.T}):
        g = interpolative(A, count, rng=0, **wishes, **more)
        assert_steered(g.indices, count, n, kept, banned)
        assert relative_error(g, A) <= projection_error(A, g.indices) + 1e-9
    G = A.T @ A
    for more in ({}, {"start": nystrom(G, 1 + n // 2, rng=0)}, {"weight": A.T}):
        assert_steered(nystrom(G, count, rng=0, **wishes, **more).indices, count, n, kept, banned)
    model = regress(G, A[0], count, shift=0.1, rng=0, **wishes)
    assert_steered(model.indices, count, n, kept, banned)
    f = cur(A, n_cols=count, n_rows=min(m, 2), col_indices=kept, exclude_cols=banned, rng=0)
    assert_steered(f.col_indices, count, n, kept, banned)


@pytest.mark.parametrize("method", ["auto", "greedy"])
@pytest.mark.parametrize("tol", [0.5, 1e-3, 1e-7])
def test_a_tolerance_is_met_after_kept_picks_of_which_some_add_nothing(eager, tol, method):
    A = laplace(280, 420)
    A[:, 1], A[:, 2], A[4] = A[:, 0], 0, 0
    kept, banned = [2, 0, 1, 77], range(100, 200)
    g = interpolative(eager.array(A), tol=tol, indices=kept, exclude=banned, method=method, rng=0)
    assert_steered(g.indices, g.rank, 420, kept, banned)
    sides = {"col_indices": kept, "row_indices": [4, 9], "exclude_rows": [0]}
    f = cur(eager.array(A), tol=tol, method=method, rng=0, **sides)
    assert_steered(f.col_indices, f.rank, 420, kept)
    assert_steered(f.row_indices, f.rank, 280, [4, 9], [0])
    for result in (f, g):
        assert relative_error(result, A) <= tol
        assert result.converged
    assert f.rank <= 1.1 * cur(A, tol=tol, rng=0).rank + 4
    # The banned columns take more of the others to rebuild, for LAPACK's pivots too.
    Q = scipy.linalg.qr(np.delete(A, banned, 1), pivoting=True)[0]
    tails = np.cumsum(np.sum((Q.T @ A) ** 2, axis=1)[::-1]) ** 0.5
    assert g.rank <= 1.1 * np.sum(tails > tol * np.linalg.norm(A)) + 4


@pytest.mark.parametrize("rule", RULES)
def test_landmarks_to_a_tolerance_add_only_what_is_missing(rule):
    K = KernelMatrix(POINTS, gamma=0.2)
    coarse = nystrom(K, tol=1e-2, method=rule, rng=0)
    fine = nystrom(K, tol=1e-4, indices=coarse.indices, method=rule, rng=0)
    assert_steered(fine.indices, fine.rank, 400, coarse.indices.tolist())
    assert nystrom(K, indices=fine.indices).trace_error <= 1e-4 * 400
    assert nystrom(K, tol=0.1, indices=fine.indices, method=rule).rank == fine.rank


def test_kept_picks_that_meet_the_tolerance_are_all_there_is():
    A, kept = laplace(300, 200), list(range(0, 200, 5))
    assert interpolative(A, tol=0.1, indices=kept).indices.tolist() == kept
    assert cur(A, tol=0.1, row_indices=kept).row_indices.tolist() == kept


@pytest.mark.parametrize(
    ("verb", "name"), [(interpolative, "exclude"), (nystrom, "exclude"), (cur, "exclude_rows")]
)
def test_an_exclusion_that_puts_the_tolerance_out_of_reach_warns(verb, name):
    with pytest.warns(RuntimeWarning, match="excluded"):
        f = verb(np.eye(10), tol=0.01, **{name: [3, 4]})
    assert f.rank == 8
    assert not f.converged


@pytest.mark.parametrize("verb", [interpolative, cur, nystrom])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_start_follows_a_drifting_kernel_with_few_changes(verb, dtype):
    f, errors, fresh = verb(drifting(0).astype(dtype), 24, rng=0), [], []
    for step in range(1, 20):
        K, before = drifting(step).astype(dtype), f
        f = verb(K, start=f, rng=step)
        for axis, indices in f._chosen().items():
            assert np.count_nonzero(indices != before._chosen()[axis]) <= 3
        for results, g in ((errors, f), (fresh, verb(K, 24, rng=step))):
            results.append(g.trace_error if verb is nystrom else g.error(K))
    assert np.mean(errors) < 1.03 * np.mean(fresh)


@pytest.mark.parametrize("verb", [interpolative, nystrom])
def test_a_start_may_change_its_rank_and_lose_excluded_picks(lib, verb):
    K = drifting(0)
    start, given = verb(lib.array(K), 12, rng=0), lib.array(K)
    banned = host(start.indices)[:8].tolist()
    for rank, wishes in ((8, {}), (20, {}), (12, {"exclude": banned})):
        f = verb(given, rank, start=start, rng=0, **wishes)
        assert_steered(f.indices, rank, len(K), (), wishes.get("exclude", ()))
        assert relative_error(f, K) < 1.25 * relative_error(verb(K, rank, rng=0), K)


def test_each_item_of_a_batch_has_its_own_wishes(lib):
    batch = np.stack([decaying(), degenerate()["low rank"]])
    kept, banned = np.array([[1, 2], [39, 0]]), np.arange(40) % np.array([[3], [4]]) == [[0], [1]]
    first = interpolative(lib.array(batch), 6, indices=kept, exclude=banned, rng=0)
    for g in (first, interpolative(lib.array(batch), indices=kept, exclude=banned, start=first)):
        for i, A in enumerate(batch):
            assert_steered(host(g.indices)[i], 6, 40, kept[i].tolist(), np.flatnonzero(banned[i]))
            error = np.linalg.norm(host(g.to_dense())[i] - A) / np.linalg.norm(A)
            assert error == pytest.approx(projection_error(A, host(g.indices)[i]), abs=1e-12)


@pytest.mark.parametrize(
    "kind", [scipy.sparse.csr_array, aslinearoperator, Recorded, lambda A: da.from_array(A, 120)]
)
def test_every_kind_of_matrix(kind):
    A = with_spectrum(200, 150, 0.7 ** np.arange(150))
    A[:, :20] = A[:30] = 0
    g = interpolative(kind(A), 12, indices=[0, 99], exclude=range(20, 60), rng=0)
    assert_steered(g.indices, 12, 150, [0, 99], range(20, 60))
    assert relative_error(g, A) == pytest.approx(projection_error(A, g.indices))
    f = cur(kind(A), tol=1e-3, row_indices=[1, 50], exclude_cols=[70], rng=0)
    assert_steered(f.row_indices, f.rank, 200, [1, 50])
    assert relative_error(f, A) <= 1e-3
    assert relative_error(cur(kind(A), start=f, rng=0), A) < 1.05 * relative_error(f, A)


def test_points_on_a_cluster():
    K, wishes = (
        KernelMatrix(da.from_array(POINTS, (200, 3))),
        {"indices": [5], "exclude": range(9, 300)},
    )
    f = nystrom(K, 20, rng=0, **wishes)
    for g in (
        f,
        nystrom(K, start=f, rng=0, **wishes),
        regress(K, POINTS[:, 0], 20, shift=0.1, **wishes),
    ):
        assert_steered(g.indices, 20, 400, [5], range(9, 300))


@pytest.mark.parametrize("method", ["auto", "greedy_cholesky"])
def test_regress_chooses_landmarks_that_suit_the_kept_ones(method, monkeypatch):
    monkeypatch.setattr(gpucur.selection.landmarks.sampled, "_FACTOR_ENTRIES", 2**12)
    K, y, left = KernelMatrix(POINTS, gamma=0.2), np.sin(POINTS[:, 0]), np.argsort(POINTS[:, 0])
    kept, banned = left[:10].tolist(), left[200:300]
    model = regress(K, y, 40, shift=1e-6, indices=kept, exclude=banned, method=method, rng=0)
    assert_steered(model.indices, 40, 400, kept, banned)
    assert np.std(model.predict(POINTS) - y) < 0.03


@pytest.mark.parametrize("method", [name for name in [*METHODS, "cross"] if name != "greedy"])
def test_a_method_that_cannot_honour_an_option_refuses_it(method):
    A = decaying(40, 40)
    options = [{"start": interpolative(A, 5)}]
    options += [] if method == "sweep" else [{"exclude": [1]}, {"indices": [1]}]
    for option in options:
        for verb, matrix in ((interpolative, A), (nystrom, A @ A.T)):
            with pytest.raises(ValueError, match="cannot take"):
                verb(matrix, 5, method=method, **option)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"rank": 5, "exclude": range(36)}, ValueError, "leaves 4 columns"),
        ({"tol": 0.1, "exclude": range(40)}, ValueError, "leaves 0 columns"),
        ({"rank": 5, "exclude": [1, 2], "indices": [2]}, ValueError, "share an index"),
        ({"exclude": [1, 2], "indices": [2]}, ValueError, "share an index"),
        ({"rank": 5, "exclude": [40]}, ValueError, "out of range"),
        ({"rank": 5, "exclude": [True, False]}, ValueError, "length 40"),
        ({"rank": 5, "exclude": ["a"]}, TypeError, "no labels"),
        ({"rank": 2, "tol": 0.1, "indices": [1, 2, 3]}, ValueError, "higher ceiling"),
        ({"start": [1, 2]}, TypeError, "earlier result"),
        ({"start": interpolative(decaying(), 3)}, ValueError, "of this shape"),
        ({"start": interpolative(np.eye(40), 3), "tol": 0.1}, ValueError, "keeps its size"),
        ({"exclude": [1]}, ValueError, "how large"),
    ],
)
@pytest.mark.parametrize("verb", [interpolative, nystrom])
def test_wishes_that_cannot_be_met(verb, options, error, message):
    with pytest.raises(error, match=message):
        verb(np.eye(40), **options)


def test_labels_stand_for_indices():
    table = pd.DataFrame(decaying(), np.random.default_rng(0).permutation(60)).add_prefix("c")
    f = cur(table, 4, col_indices=["c7"], exclude_cols={"c0", "c1"}, rng=0)
    again = cur(table, col_indices=f.col_labels, row_indices=f.row_labels)
    assert f.col_labels[0] == "c7"
    np.testing.assert_array_equal(again.row_indices, f.row_indices)
    mask = pd.Series(table.columns != "c9", table.columns)[::-1]
    assert list(interpolative(table, 1, exclude=mask).col_labels) == ["c9"]
    shuffled = cur(table.iloc[::-1, ::-1], start=f, rng=0)
    assert len(set(shuffled.col_labels) & set(f.col_labels)) >= 2
    with pytest.raises(ValueError, match="'d'"):
        cur(table, col_indices=["d"])
    with pytest.raises(ValueError, match="several times"):
        cur(table.rename(columns={"c1": "c0"}), col_indices=["c0"])


def test_a_repeated_index_counts_once(lib):
    A = decaying()
    g = interpolative(lib.array(A), indices=[5, 1, 5, 2, 1])
    assert relative_error(g, A) == pytest.approx(projection_error(A, np.array([1, 2, 5])))


def test_rows_beyond_the_rank_improve_the_conditioning():
    """Thirty sensors for ten modes. Evenly spaced ones give 0.24, and ten alone 0.14."""
    modes = np.linalg.qr(np.sin(np.pi * np.linspace(0, 1, 500)[:, None] * np.arange(1, 11)))[0]
    snapshots = modes @ np.linalg.qr(gaussian((100, 10)))[0].T
    for rows in (
        cur(modes, 10, n_rows=30, rng=0).row_indices,
        cur(snapshots, 10, n_rows=30, rng=0).row_indices,
        interpolative(modes, 30, axis="rows", rng=0).indices,
    ):
        assert np.linalg.svd(modes[rows], compute_uv=False)[-1] > 0.2


@pytest.mark.parametrize(
    "options", [{}, {"method": "qr"}, {"method": "uniform"}, {"weight": gaussian((90, 4))}]
)
@pytest.mark.parametrize("rank", [20, 60])
def test_more_columns_than_there_are_rows(options, rank):
    A = gaussian((12, 90))
    g = interpolative(A, rank, rng=0, **options)
    assert_distinct(g.indices, rank, 90)
    assert relative_error(g, A) < 1e-13


@pytest.mark.parametrize("shape", [(300, 200), (90, 300)])
def test_exact_greedy_needs_no_seed(shape):
    A, exact = with_spectrum(*shape, 1 / np.arange(1, 91)), gpucur.Greedy(exact=True)
    for options in ({"rank": 70}, {"tol": 0.2}, {"rank": 9, "col_indices": [3]}):
        f, g = (cur(A, method=exact, rng=seed, **options) for seed in range(2))
        np.testing.assert_array_equal(f.col_indices, g.col_indices)
        np.testing.assert_array_equal(f.row_indices, g.row_indices)
    assert interpolative(A, 9, method=exact).error(A) < 1.02 * interpolative(A, 9, rng=0).error(A)

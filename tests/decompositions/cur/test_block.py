import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import gpucur
from gpucur import block_cur
from tests.cases import Recorded, assert_close, best_error, decaying, gaussian, with_spectrum
from tests.libraries import host

A = decaying(60, 48, np.complex128) * np.repeat(np.exp(gaussian(12)), 4)


def block_scores(R, size):
    V = np.linalg.svd(R, full_matrices=False)[2]
    return np.add.reduceat((np.abs(V) ** 2).sum(axis=0), range(0, R.shape[1], size)) / len(V)


@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize("core", ["intersection", "truncated", "projection"])
def test_cores_follow_their_definitions(eager, core, replace):
    g = 13 if replace else 5  # There are 12 blocks, so some repeat whatever the generator.
    f = block_cur(eager.array(A), 3, n_blocks=g, block_size=4, core=core, replace=replace, rng=1)
    C, R, blocks, J = map(host, (f.C, f.R, f.blocks, f.col_indices))
    np.testing.assert_array_equal(J, (4 * blocks[:, None] + np.arange(4)).ravel())
    np.testing.assert_array_equal(C, A[:, J])
    np.testing.assert_array_equal(R, A[host(f.row_indices)])
    assert (len(set(blocks)) < g) == replace
    D = np.repeat(g * block_scores(R, 4)[blocks], 4) ** -0.5
    P, s, Qh = np.linalg.svd(R[:, J] * D, full_matrices=False)
    k = 3 if core == "truncated" else 6
    U = (D[:, None] * Qh[:k].conj().T / s[:k]) @ P[:, :k].conj().T
    if core == "projection":
        U = np.linalg.pinv(C, 1e-13) @ A @ np.linalg.pinv(R)
    assert_close(f.U, U, 1e-8)
    assert_close(f.to_dense(), C @ U @ R, 1e-8)
    assert_close(f.impute(eager.array(C[:3])), C[:3] @ U @ R, 1e-8)
    assert_close(f.impute(eager.array(R[:, 0]), axis="columns"), C @ U @ R[:, 0], 1e-8)


def test_blocks_are_drawn_by_their_leverage_in_the_rows():
    f = block_cur(A[:8], 3, n_blocks=500, block_size=2, row_indices=range(6), replace=True, rng=0)
    distance = np.cumsum(np.bincount(f.blocks, minlength=24) / 500 - block_scores(A[:6], 2))
    assert np.abs(distance).max() < 1.63 / np.sqrt(500)  # Kolmogorov and Smirnov, at 1%.


def test_row_blocks_are_the_transpose_of_column_blocks():
    f, g = (
        block_cur(X, 3, n_blocks=3, block_size=4, axis=axis, rng=0)
        for X, axis in ((A, "columns"), (A.T, "rows"))
    )
    np.testing.assert_array_equal(g.row_indices, f.col_indices)
    for found, expected in ((g.to_dense(), f.to_dense()), (g.R, f.C), (g.U, f.U)):
        assert_close(found, expected.T, 1e-12)
    assert_close(g.impute(g.C[0]), g.to_dense()[0], 1e-10)


@pytest.mark.parametrize("method", ["leverage", "greedy", "exact"])
@pytest.mark.parametrize(
    ("options", "groups"),
    [
        ({"block_size": 20}, [range(20), range(20, 40), range(40, 48)]),
        ({"blocks": [1, 40, 7]}, [[0], range(1, 41), range(41, 48)]),
        ({"blocks": [[9, 3], slice(20, 23), np.array([47])]}, [[9, 3], [20, 21, 22], [47]]),
    ],
)
def test_unequal_blocks_are_kept_whole(eager, method, options, groups):
    f = block_cur(eager.array(A), 2, n_blocks=3, method=method, rng=0, **options)
    assert host(f.col_indices).tolist() == [j for block in host(f.blocks) for j in groups[block]]
    assert sorted(host(f.blocks)) == [0, 1, 2]


@pytest.mark.parametrize("method", ["leverage", "greedy", "exact"])
@pytest.mark.parametrize("scale", [0, 1e-25, 1, 1e25])
def test_low_rank_is_recovered_at_any_scale_in_a_batch(eager, method, scale):
    batch = np.stack([scale * with_spectrum(40, 30, np.ones(k)) for k in (1, 3)]).astype(np.float32)
    f = block_cur(eager.array(batch), 4, n_blocks=4, block_size=3, method=method, rng=0)
    assert_close(f.to_dense(), batch, 1e-4)


def test_greedy_blocks_are_deterministic_and_beat_drawn_ones():
    options = {"n_blocks": 3, "block_size": 4, "row_indices": range(6)}
    first, second = (block_cur(A, 3, method="greedy", rng=s, **options) for s in (0, 1))
    np.testing.assert_array_equal(first.blocks, second.blocks)
    assert first.error(A) < np.mean([block_cur(A, 3, rng=s, **options).error(A) for s in range(20)])


def test_greedy_takes_no_block_twice_over():
    B = np.tile(gaussian((30, 6)), 2)
    f = block_cur(B, 6, n_blocks=3, block_size=2, method="greedy")
    assert sorted(f.blocks % 3) == [0, 1, 2]


def test_exact_scores_find_the_rows_that_uniform_draws_miss():
    B = 1e-3 * gaussian((300, 40))
    B[[5, 77]] = gaussian((2, 40), seed=1)
    exact, blind = (
        block_cur(B, 2, n_blocks=5, block_size=4, method=m, rng=0) for m in ("exact", "leverage")
    )
    assert exact.error(B) < 1.5 * best_error(B, 2) < blind.error(B) / 10


def test_more_trials_are_never_worse():
    errors = [
        block_cur(A, 3, n_blocks=2, block_size=5, trials=t, rng=3).error(A) for t in (1, 2, 8)
    ]
    assert errors[0] * (1 + 1e-9) >= errors[1] >= errors[2] * (1 - 1e-9)
    assert errors[2] < errors[0]


def test_it_reads_only_the_sampled_rows_and_blocks_once():
    source = Recorded(A)
    f = block_cur(source, 3, n_blocks=5, block_size=4, replace=True, rng=1)
    expected = np.zeros(A.shape, int)
    expected[f.row_indices] += 1
    expected[:, np.unique(f.col_indices)] += 1
    np.testing.assert_array_equal(source.reads, expected)


@pytest.mark.parametrize(
    "convert", [np.asarray, np.ma.masked_invalid, lambda X: pd.DataFrame(X).astype("Float64")]
)
def test_entries_that_are_never_read_may_be_missing(convert):
    B, options = with_spectrum(30, 24, np.ones(3)), {"n_blocks": 2, "block_size": 4, "rng": 0}
    plain = block_cur(B, 3, **options)
    seen = np.full(B.shape, np.nan)
    seen[plain.row_indices], seen[:, plain.col_indices] = plain.R, plain.C
    f = block_cur(convert(seen), 3, **options)
    assert_close(f.to_dense(), B, 1e-12)
    assert_close(f.impute(B[:, f.col_indices]), B, 1e-12)
    for more in ({"core": "projection"}, {"row_indices": range(9)}):
        with pytest.raises(ValueError, match="NaN"):
            block_cur(convert(seen), 3, **options, **more)


def test_sparse_input_gives_the_dense_result_with_sparse_factors():
    B = A * (gaussian(A.shape) > 1)
    f, dense = (
        block_cur(X, 3, n_blocks=3, block_size=4, rng=0) for X in (scipy.sparse.csr_array(B), B)
    )
    np.testing.assert_array_equal(f.C.toarray(), dense.C)
    assert_close(f.to_dense(), dense.to_dense(), 1e-9)
    assert_close(f.impute(dense.C), dense.to_dense(), 1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"method": "greedy", "core": "projection"}, marks=pytest.mark.exhaustive),
        pytest.param(
            {"method": "exact", "core": "truncated", "trials": 2}, marks=pytest.mark.exhaustive
        ),
    ],
)
def test_equal_blocks_run_under_jit(options):
    B = with_spectrum(30, 24, np.ones(3))
    compiled = jax.jit(
        lambda B, size: block_cur(B, 3, n_blocks=2, block_size=size, rng=0, **options),
        static_argnums=1,
    )
    assert_close(compiled(B, 4).to_dense(), B, 1e-12)
    assert np.isnan(compiled(B * np.nan, 4).to_dense()).all()
    with pytest.raises(ValueError, match="differ in size"):
        compiled(B, 5)


def test_imputing_is_stable_where_the_explicit_core_is_not():
    B = with_spectrum(200, 100, 2.0 ** -np.arange(100))
    f = gpucur.cur(B[:150], 60, rng=0)
    assert_close(f.impute(B[150:, f.col_indices]), B[150:], 1e-12)
    with pytest.raises(ValueError, match="values contains NaN"):
        f.impute(np.full(60, np.nan))
    with pytest.raises(ValueError, match="Pass 60 columns"):
        f.impute(B[0])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "Pass block_size or blocks"),
        ({"block_size": 4, "blocks": [48]}, ValueError, "only one"),
        ({"block_size": 40, "n_blocks": 3}, ValueError, "number of blocks = 2"),
        ({"blocks": [4, 4]}, ValueError, "add up to 48"),
        ({"blocks": [[0, 1], [1]]}, ValueError, "twice"),
        ({"blocks": [[0], [48]]}, ValueError, "0 to 47"),
        ({"blocks": 4}, TypeError, "sizes of consecutive"),
        ({"block_size": 4, "n_rows": 2}, ValueError, "at least 3"),
        ({"block_size": 4, "method": "greedy", "replace": True}, ValueError, "Leave it out"),
        ({"block_size": 4, "trials": 0}, ValueError, "at least 1"),
    ],
)
def test_bad_options_get_a_clear_error(options, error, message):
    with pytest.raises(error, match=message):
        block_cur(A, 3, **({"n_blocks": 2} | options))

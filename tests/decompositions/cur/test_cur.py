import tracemalloc

import jax
import numpy as np
import pytest
from numpy.linalg import pinv

import gpucur
from benchmarks.references import cur_error
from tests.cases import (
    GUIDED,
    assert_close,
    assert_sound_cur,
    best_error,
    cases,
    decaying,
    gaussian,
    relative_error,
    with_spectrum,
)
from tests.libraries import host

HALVING = with_spectrum(300, 200, 2.0 ** -np.arange(200))


@pytest.mark.parametrize(
    ("dtype", "rank", "bound"),
    [(np.float64, 60, 1e-13), (np.float64, 40, 20 * 2.0**-40), (np.float32, 30, 1e-5)],
)
def test_halving_singular_values_are_followed_to_rounding(eager, method, dtype, rank, bound):
    A = HALVING.astype(dtype)
    if rank == 40 and method not in GUIDED:
        bound *= 3  # Over 100 seeds, an exact projection on uniform picks spreads to 46 * 2^-40.
    assert relative_error(gpucur.cur(eager.array(A), rank, method=method, rng=0), A) <= bound


@pytest.mark.parametrize("core", ["projection", "intersection"])
def test_both_cores_are_stable_where_the_explicit_product_is_not(lib, core):
    f = gpucur.cur(lib.array(HALVING), 60, core=core, rng=0)
    assert relative_error(f, HALVING) <= 1e-13
    assert np.linalg.norm(host(f.C) @ host(f.U) @ host(f.R) - HALVING) > 1e-8


@pytest.mark.parametrize("core", ["projection", "intersection"])
@pytest.mark.parametrize(
    ("columns", "rows"),
    [([5, 1, 9], [7, 2, 30]), ([5, 1, 9, 3], [7, 2]), ([5, 5, 1, 0], [7, 2, 7, 11, 12])],
)
def test_cores_follow_their_definitions(lib, core, columns, rows):
    A = decaying(dtype=np.complex128)
    A[:, 0] = 0
    f = gpucur.cur(lib.array(A), col_indices=columns, row_indices=rows, core=core)
    C, R = A[:, columns], A[rows]
    U = pinv(C, 1e-12) @ A @ pinv(R, 1e-12) if core == "projection" else pinv(C[rows], 1e-12)
    assert_close(f.U, U, 1e-11)
    assert_close(f.to_dense(), C @ U @ R, 1e-11)
    assert (f.method, host(f.col_indices).tolist(), host(f.row_indices).tolist()) == (
        "given",
        columns,
        rows,
    )


def test_chosen_indices_give_the_projection_core(method):
    A = decaying(dtype=np.complex128)
    f = gpucur.cur(A, 8, method=method, rng=0)
    assert_close(f.U, pinv(f.C) @ A @ pinv(f.R), 1e-10)


def test_intersection_core_reads_only_its_columns_and_rows():
    A = decaying()
    holes = np.full_like(A, np.nan)
    holes[:, [1, 2]], holes[[3, 4]] = A[:, [1, 2]], A[[3, 4]]
    options = {"col_indices": [1, 2], "row_indices": [3, 4], "core": "intersection"}
    assert_close(gpucur.cur(holes, **options).to_dense(), gpucur.cur(A, **options).to_dense(), 0)
    with pytest.raises(ValueError, match="NaN"):
        gpucur.cur(holes, **{**options, "col_indices": [1, 5]})


@pytest.mark.parametrize("core", ["projection", "intersection"])
@pytest.mark.parametrize("count", [4, 6, 9])
def test_given_indices_are_kept_and_the_other_side_suits_them(eager, method, core, count):
    A = with_spectrum(60, 40, np.array([1, 0.5, 0.1, 0.05]), np.complex128)
    given = [31, 2, 17, 8, 4, 9]
    options = {"method": method, "core": core, "rng": 0}
    f = gpucur.cur(eager.array(A), col_indices=given, n_rows=count, **options)
    g = gpucur.cur(eager.array(A), row_indices=given, n_cols=count, **options)
    assert host(f.col_indices).tolist() == host(g.row_indices).tolist() == given
    assert_sound_cur(f, A, 6, count)
    assert_sound_cur(g, A, count, 6)
    assert max(relative_error(f, A), relative_error(g, A)) < 1e-12


def test_changing_given_indices_afterwards_changes_no_result():
    given = np.array([1, 2])
    f = gpucur.cur(decaying(), col_indices=given, rng=0)
    given[0] = 7
    assert f.col_indices.tolist() == [1, 2]


@pytest.mark.parametrize(("n_cols", "n_rows"), [(12, 5), (5, 12), (40, 60), (6, 55)])
@pytest.mark.parametrize("method", GUIDED)
def test_extra_columns_and_rows_are_used(eager, method, n_cols, n_rows):
    A = decaying()
    f = gpucur.cur(eager.array(A), 5, n_cols=n_cols, n_rows=n_rows, method=method, rng=0)
    assert_sound_cur(f, A, n_cols, n_rows)
    assert f.rank == min(n_cols, n_rows)
    error = np.linalg.norm(A - host(f.to_dense()))
    assert error == pytest.approx(cur_error(A, host(f.col_indices), host(f.row_indices)), abs=1e-12)
    assert error <= 2 * best_error(A, f.rank) + 1e-12


@pytest.mark.parametrize(
    "seed",
    [
        lambda: 3,
        lambda: np.random.default_rng(3),
        lambda: jax.random.key(3),
        lambda: jax.random.PRNGKey(3),
    ],
)
def test_a_seed_fixes_the_indices(lib, seed):
    A = lib.array(gaussian((60, 40)))
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    first, again, other = (
        host(gpucur.cur(A, 8, method="lu", rng=rng).col_indices).tolist()
        for rng in (seed(), seed(), 4)
    )
    assert first == again != other
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def reversed_columns(A):
    return A[:, ::-1]


def integers(A):
    return (9 * A).astype("i2")


@pytest.mark.parametrize(
    "convert",
    cases(
        [np.asarray, np.asfortranarray, reversed_columns, integers], always=[np.asarray, integers]
    ),
)
def test_no_temporary_is_as_large_as_the_matrix(method, convert):
    A = convert(gaussian((3000, 8)) @ gaussian((8, 3000), seed=1))
    tracemalloc.start()
    gpucur.cur(A, 5, method=method, rng=0).error(A)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.size  # Less than one byte for each entry.

"""What any dense input gets, for every selector."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpucur
from tests.cases import (
    DTYPES,
    METHODS,
    assert_distinct,
    assert_sound_cur,
    best_error,
    decaying,
    degenerate,
    eps,
    gaussian,
    kept,
    relative_error,
    with_spectrum,
)
from tests.libraries import JAX, host


def check_dtype(lib, method, dtype):
    A = decaying(dtype=dtype)
    f = gpucur.cur(lib.array(A), 8, method=method, rng=0)
    assert_sound_cur(f, A, *kept(method, 8, A.shape))
    assert all(lib.owns(x) for x in (f.C, f.U, f.R, f.col_indices, f.row_indices))
    assert {host(x).dtype for x in (f.C, f.U, f.R, f.to_dense())} == {np.dtype(dtype)}
    assert relative_error(f, A) < (8 if method in ("uniform", "leverage") else 4) * best_error(
        A, 8
    ) / np.linalg.norm(A)


def test_floating_dtypes_are_kept(eager, method, dtype):
    check_dtype(eager, method, dtype)


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_floating_dtypes_are_kept_by_jax(method, dtype):
    check_dtype(JAX, method, dtype)


@pytest.mark.parametrize(
    ("convert", "promoted"),
    [
        (lambda A: A.astype(np.int8), np.float64),
        (lambda A: A.astype(np.uint64), np.float64),
        (lambda A: A > 4, np.float64),
        (lambda A: A.tolist(), np.float64),
        (lambda A: A.astype(object), np.float64),
        (lambda A: A.astype(np.float16), np.float32),
        (lambda A: host(JAX.array(A).astype("bfloat16")), np.float32),
        (lambda A: np.ma.array(A, mask=False), np.float64),
        (lambda A: pd.DataFrame(A).astype({0: "Int64", 1: "float32"}), np.float64),
    ],
)
def test_other_numbers_are_promoted(method, convert, promoted):
    A = convert(np.random.default_rng(0).integers(9, size=(30, 20)))
    f = gpucur.cur(A, 5, method=method, rng=0)
    plain = gpucur.cur(np.asarray(A).astype(promoted), 5, method=method, rng=0)
    assert f.dtype == promoted
    np.testing.assert_allclose(f.to_dense(), plain.to_dense(), atol=1e-4)


@pytest.mark.parametrize(("given_as", "promoted"), [("int32", "float64"), ("bfloat16", "float32")])
def test_jax_numbers_are_promoted(given_as, promoted):
    A = JAX.array(10 * decaying()).astype(given_as)
    assert gpucur.cur(A, 8, method="lu", rng=0).dtype == promoted


def read_only(A, _):
    A = A.copy()
    A.flags.writeable = False
    return A


def mapped(A, folder):
    np.save(folder / "A.npy", A)
    return np.load(folder / "A.npy", mmap_mode="r")


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    ("method", "shape", "rank"),
    # The large matrix is converted in blocks, and sketched sparsely.
    [
        *((method, (60, 40), 8) for method in METHODS),
        ("greedy", (1100, 1000), 70),
        ("lu", (1100, 1000), 70),
    ],
)
@pytest.mark.parametrize(
    "layout",
    [
        lambda A, _: np.asfortranarray(A),
        lambda A, _: np.repeat(A, 2, axis=1)[:, ::2],
        lambda A, _: A[::-1].copy()[::-1],
        lambda A, _: np.hstack([A, A])[:, : A.shape[1]],
        lambda A, _: A.astype(">f8"),
        lambda A, _: np.matrix(A),
        read_only,
        mapped,
    ],
)
def test_layout_changes_nothing(method, layout, shape, rank, tmp_path):
    A = with_spectrum(*shape, 0.9 ** np.arange(min(100, *shape)))
    unusual = layout(A, tmp_path)
    f, plain = (gpucur.cur(X, rank, method=method, rng=0) for X in (unusual, A.copy()))
    np.testing.assert_array_equal(f.col_indices, plain.col_indices)
    np.testing.assert_array_equal(f.row_indices, plain.row_indices)
    np.testing.assert_allclose(f.to_dense(), plain.to_dense(), atol=1e-13)
    np.testing.assert_array_equal(unusual, A)
    assert type(f.C) is np.ndarray
    assert not np.shares_memory(f.C, unusual)


@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_low_rank_is_recovered_to_rounding(lib, method, dtype):
    for name, A in degenerate(dtype=dtype).items():
        f = gpucur.cur(lib.array(A), 8, method=method, rng=0)
        assert_sound_cur(f, A, *kept(method, 8, A.shape))
        assert relative_error(f, A) < 100 * eps(dtype), name


@pytest.mark.parametrize(("axis", "dtype"), [("columns", np.float32), ("rows", np.complex128)])
def test_low_rank_is_recovered_by_interpolation(eager, method, axis, dtype):
    for name, A in degenerate(dtype=dtype).items():
        f = gpucur.interpolative(eager.array(A), 10, method=method, axis=axis, rng=0)
        assert_distinct(f.indices, 10, A.shape[axis == "columns"])
        assert relative_error(f, A) < 100 * eps(dtype), name


@pytest.mark.parametrize("core", ["projection", "intersection"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (7, 7), (30, 6), (6, 30)])
def test_full_rank_is_exact(eager, method, shape, core):
    A = gaussian(shape)
    f = gpucur.cur(eager.array(A), min(shape), method=method, core=core, rng=0)
    assert_sound_cur(f, A, *kept(method, min(shape), shape))
    assert relative_error(f, A) < 1e-13


@pytest.mark.parametrize(("dtype", "scale"), [(np.float64, 1e150), (np.complex64, 1e25)])
def test_scale_changes_no_relative_error(lib, method, dtype, scale):
    A = decaying(dtype=dtype)
    plain = relative_error(gpucur.cur(lib.array(A), 8, method=method, rng=0), A)
    for factor in (scale, 1 / scale):
        scaled = (A * factor).astype(dtype)
        f = gpucur.cur(lib.array(scaled), 8, method=method, rng=0)
        assert_sound_cur(f, scaled, *kept(method, 8, A.shape))
        assert relative_error(f, scaled) == pytest.approx(plain, rel=1e-3)
        size = factor * float(np.linalg.norm(A))
        assert float(f.error(lib.array(scaled))) / size == pytest.approx(plain, rel=1e-3)


def test_batch_items_do_not_affect_each_other(lib, method):
    items = [decaying(), 1e150 * decaying(seed=1), 1e-150 * decaying(seed=2)]
    items += [degenerate()[name] for name in ("zero", "ones", "low rank")]
    batch = np.reshape(items, (2, 3, 60, 40))
    f = gpucur.cur(lib.array(batch), 8, method=method, rng=0)
    assert f.shape == batch.shape
    errors = host(f.error(lib.array(batch))).ravel()
    # Random draws may differ between a batch and a single call.
    slack = 3 if method in ("near_optimal", "leverage", "spectrum_revealing") else 1.01
    for A, error, indices in zip(items, errors, host(f.col_indices).reshape(6, -1), strict=True):
        alone = float(gpucur.cur(lib.array(A), 8, method=method, rng=0).error(lib.array(A)))
        assert error <= slack * alone + 1e-13 * np.abs(A).max() * np.sqrt(A.size)
        assert_distinct(indices, kept(method, 8, A.shape)[0], 40)


@given(
    m=st.integers(1, 40),
    n=st.integers(1, 40),
    true_rank=st.integers(0, 6),
    extra=st.integers(0, 5),
    exponent=st.integers(-25, 25),
    density=st.sampled_from([0.2, 1.0]),
    dtype=st.sampled_from(DTYPES),
    method=st.sampled_from(METHODS),
    seed=st.integers(0, 1000),
)
def test_any_low_rank_matrix_is_recovered(
    m, n, true_rank, extra, exponent, density, dtype, method, seed
):
    rng = np.random.default_rng(seed)
    left = gaussian((m, true_rank), dtype, seed) * (rng.random((m, true_rank)) < density)
    right = gaussian((true_rank, n), dtype, seed + 1) * (rng.random((true_rank, n)) < density)
    A = (left @ right * 10.0**exponent).astype(dtype)
    rank = max(1, min(true_rank + extra, m, n))
    f = gpucur.cur(A, rank, method=method, rng=seed)
    assert_sound_cur(f, A, *kept(method, rank, A.shape))
    assert relative_error(f, A) < 200 * eps(dtype)


FUNCTIONS = [gpucur.cur, gpucur.interpolative, gpucur.leverage_scores, gpucur.linalg.randomized_svd]


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_values_that_are_not_finite_are_refused(lib, method, bad):
    A = decaying()
    A[17, 23] = bad
    for function in FUNCTIONS[:2]:
        for size in ({"rank": 8}, {"tol": 0.1}):
            with pytest.raises(ValueError, match="NaN or infinity"):
                function(lib.array(A), method=method, **size)


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(
    ("A", "rank", "error", "message"),
    [
        ([[1.0, np.nan]], 1, ValueError, "NaN or infinity"),
        (np.full((9, 9), 1e38, np.float32), 1, ValueError, "overflows float32"),
        (np.ma.array(np.eye(2), mask=np.eye(2)), 1, ValueError, "masked values"),
        ([[1.0, None]], 1, ValueError, "missing"),
        ([[1.0, "x"]], 1, ValueError, "text"),
        (pd.DataFrame({"a": [1, 2], "b": ["x", "y"]}), 1, ValueError, "Column 'b'.*text"),
        (pd.DataFrame({"a": [1, None]}, dtype="Int64"), 1, ValueError, "Column 'a'.*missing"),
        (pd.DataFrame({"a": [1, np.inf]}), 1, ValueError, "Column 'a'.*infinity"),
        ([[1, 2], [3]], 1, ValueError, "ragged"),
        (None, 1, TypeError, "NoneType"),
        (np.zeros((2, 2), "m8[s]"), 1, TypeError, "timedelta"),
        (np.zeros((0, 3)), 1, ValueError, r"empty.*\(0, 3\)"),
        (np.zeros(3), 1, ValueError, r"2 dimensions.*\(3,\)"),
        (np.eye(3), 0, ValueError, "at least 1, got 0"),
        (np.eye(3), 4, ValueError, "at most min.* = 3, got 4"),
        (np.eye(3), 2.0, TypeError, "integer, got 2.0"),
        (np.eye(3), True, TypeError, "integer, got True"),
        (np.broadcast_to(np.int8(1), (10**7, 10**7)), 10**6, MemoryError, r"need [\d,.]+ GB"),
    ],
)
def test_bad_input_gets_a_clear_error(function, A, rank, error, message):
    with pytest.raises(error, match=message):
        function(A, rank)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "pass rank, tol or indices"),
        ({"rank": 2, "method": "best"}, ValueError, "'best'.*'greedy'"),
        ({"rank": 2, "method": gpucur.DEIM}, TypeError, "instance of gpucur.Selector"),
        ({"rank": 2, "core": "svd"}, ValueError, "'svd'.*'projection'"),
        ({"rank": 2, "rng": 0.5}, TypeError, "rng must be.*0.5"),
        ({"rank": 2, "rng": -1}, ValueError, "negative"),
        ({"rank": 3, "n_cols": 2}, ValueError, "keep only 2"),
        ({"n_rows": 61}, ValueError, "60, got 61"),
        ({"tol": 0}, ValueError, "between 0 and 1"),
        ({"tol": np.nan}, ValueError, "between 0 and 1"),
        ({"tol": "0.1"}, TypeError, "real number"),
        ({"tol": 0.1, "n_cols": 3}, ValueError, "cannot be combined"),
        ({"col_indices": [0, 40]}, ValueError, "40, which is out of range.*0 to 39"),
        ({"row_indices": [-1]}, ValueError, "-1, which is out of range.*0 to 59"),
        ({"col_indices": []}, ValueError, "non-empty"),
        ({"col_indices": [[0, 1]]}, ValueError, r"shape \(1, 2\)"),
        ({"col_indices": [0.0]}, TypeError, "integers"),
        ({"col_indices": [True, False]}, TypeError, "flatnonzero"),
        ({"col_indices": [0, 1], "n_cols": 3}, ValueError, "2 indices were given"),
    ],
)
def test_bad_options_get_a_clear_error(lib, options, error, message):
    with pytest.raises(error, match=message):
        gpucur.cur(lib.array(decaying()), **options)


def test_arrays_of_two_libraries_are_refused():
    A, other = decaying(), JAX.array
    f = gpucur.cur(A, 3, rng=0)
    for mixed in (
        lambda: gpucur.cur(A, col_indices=other([0, 1])),
        lambda: f @ other(np.ones(40)),
        lambda: f.error(other(A)),
    ):
        with pytest.raises(TypeError, match=r"jax array.*numpy"):
            mixed()

"""The rows of the input table on dtypes and memory layouts."""

import numpy as np
import pandas as pd
import pytest

import gpucur
from tests.cases import (
    METHODS,
    assert_sound_cur,
    best_error,
    decaying,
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

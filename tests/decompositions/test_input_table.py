"""What any dense input gets, for every selector."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpucur
from tests.cases import (
    DTYPES,
    METHODS,
    assert_distinct,
    assert_sound_cur,
    decaying,
    degenerate,
    eps,
    gaussian,
    kept,
    relative_error,
)
from tests.libraries import host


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

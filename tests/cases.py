"""Test matrices built from chosen spectra, and independent references."""

import numpy as np

from tests.libraries import host

METHODS = ["greedy", "lu", "qr", "deim", "maxvol"]
DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


def gaussian(shape, dtype=np.float64, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        X = X + 1j * rng.standard_normal(shape)
    return X.astype(dtype)


def with_spectrum(m, n, values, dtype=np.float64, seed=0):
    wide = np.result_type(dtype, np.float64)
    U = np.linalg.qr(gaussian((m, len(values)), wide, seed))[0]
    V = np.linalg.qr(gaussian((n, len(values)), wide, seed + 1000))[0]
    return ((U * values) @ V.conj().T).astype(dtype)


def decaying(m=60, n=40, dtype=np.float64, seed=0):
    return with_spectrum(m, n, 0.7 ** np.arange(min(m, n)), dtype, seed)


def best_error(A, rank):
    return np.linalg.norm(np.linalg.svd(A, compute_uv=False)[rank:])


def relative_error(f, A):
    """From the dense product, in double precision and at any scale."""
    wide = np.result_type(A.dtype, np.float64)
    scale = np.abs(A).max() or 1.0
    A, product = A.astype(wide) / scale, host(f.to_dense()).astype(wide) / scale
    return np.linalg.norm(A - product) / (np.linalg.norm(A) or 1.0)


def eps(dtype):
    return float(np.finfo(dtype).eps)


def assert_close(actual, expected, tolerance):
    """Equal shapes, and a difference within `tolerance` of the largest expected entry."""
    actual, expected = host(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    assert np.abs(actual - expected).max() <= tolerance * np.abs(expected).max()


def assert_distinct(indices, count, size):
    indices = host(indices)
    assert indices.shape == (count,)
    assert len(set(indices.tolist())) == count
    assert indices.min() >= 0
    assert indices.max() < size


def assert_sound_cur(f, A, n_cols, n_rows=None):
    """Distinct indices, A's own entries, and a finite core."""
    assert_distinct(f.col_indices, n_cols, A.shape[1])
    assert_distinct(f.row_indices, n_rows or n_cols, A.shape[0])
    np.testing.assert_array_equal(host(f.C), A[:, host(f.col_indices)])
    np.testing.assert_array_equal(host(f.R), A[host(f.row_indices)])
    assert np.isfinite(host(f.U)).all()

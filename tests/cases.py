"""Test matrices built from chosen spectra, and independent references."""

import os

import numpy as np
import pytest

from tests.libraries import host

PIVOTING = ["greedy", "sweep", "lu", "qr", "deim", "maxvol"]
SAMPLING = ["uniform", "leverage", "ucs", "dual_set", "near_optimal"]
#: Those that look at the singular values, and so have a small error whatever the seed.
GUIDED = [*PIVOTING, "ucs", "dual_set", "near_optimal", "spectrum_revealing"]
#: Those that run under `jit`.
TRACEABLE = PIVOTING + SAMPLING
METHODS = [*TRACEABLE, "spectrum_revealing"]
DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


def cases(names, always):
    """Parameters, of which all but those in `always` are left to `make test-all`."""
    return [pytest.param(n, marks=() if n in always else pytest.mark.exhaustive) for n in names]


def kept(method, rank, shape):
    """How many columns and rows the docs say that a method keeps by default."""
    columns, rows = {"ucs": (2, 2), "dual_set": (2, 2), "near_optimal": (2, 4)}.get(method, (1, 1))
    return min(columns * rank, shape[-1]), min(rows * rank, shape[-2])


def nudged(X):
    """`X`. With a seed in GPUCUR_NUDGE, it moves in its last place, as on another processor."""
    if "GPUCUR_NUDGE" not in os.environ or X.dtype.kind not in "fc":
        return X
    steps = np.random.default_rng(int(os.environ["GPUCUR_NUDGE"])).integers(-2, 3, np.shape(X))
    return (X * (1 + steps * eps(X.dtype))).astype(X.dtype)


def gaussian(shape, dtype=np.float64, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        X = X + 1j * rng.standard_normal(shape)
    return nudged(X.astype(dtype))


def with_spectrum(m, n, values, dtype=np.float64, seed=0):
    wide = np.result_type(dtype, np.float64)
    U = np.linalg.qr(gaussian((m, len(values)), wide, seed))[0]
    V = np.linalg.qr(gaussian((n, len(values)), wide, seed + 1000))[0]
    return nudged(((U * values) @ V.conj().T).astype(dtype))


def decaying(m=60, n=40, dtype=np.float64, seed=0):
    return with_spectrum(m, n, 0.7 ** np.arange(min(m, n)), dtype, seed)


def laplace(m, n):
    """`1 / distance`, from points on a sphere to points in a cube inside it."""
    outer, inner = gaussian((m, 3)), np.random.default_rng(1).random((n, 3)) - 0.5
    outer *= 1.5 / np.linalg.norm(outer, axis=1, keepdims=True)
    return 1 / np.linalg.norm(outer[:, None] - inner, axis=-1)


def pulses(width=2e-3, shift=0.1):
    """A Gaussian pulse that moves: 500 places by 200 times. Its tails are tiny."""
    places = np.linspace(0, 1, 500)[:, None]
    return nudged(np.exp(-((places - np.linspace(0.5 - shift, 0.5 + shift, 200)) ** 2) / width))


def scattered(m, n, dtype=np.float64, seed=0):
    """A dense array in which one entry in six is not zero, and sizes vary widely."""
    rng = np.random.default_rng(seed + 1)
    return gaussian((m, n), dtype, seed) * (rng.random((m, n)) < 1 / 6) * rng.lognormal(size=(m, n))


class Recorded:
    """A test double of an array on disk. It counts the reads of each entry, and can fail."""

    def __init__(self, A, chunks=None, fails_after=np.inf):
        self.shape, self.dtype, self.chunks = A.shape, A.dtype, chunks
        self.reads, self.calls = np.zeros(A.shape, int), 0
        self._A, self._fails_after = A, fails_after

    def __getitem__(self, key):
        self.calls += 1
        if self.calls > self._fails_after:
            raise OSError("the disk failed")
        self.reads[key] += 1
        return self._A[key].copy()


def degenerate(m=60, n=40, dtype=np.float64):
    """Matrices of rank at most 8."""
    low = with_spectrum(m, n, np.array([1, 0.5, 1e-3]), dtype)
    few = gaussian((m, 8), dtype)
    sparse = np.zeros((m, n), dtype)
    sparse[np.arange(8) * 3, n - 1 - np.arange(8) * 2] = 10.0 ** -np.arange(8)
    return {
        "zero": np.zeros((m, n), dtype),
        "ones": np.ones((m, n), dtype),
        "low rank": low,
        "duplicate columns": few[:, np.arange(n) % 8],
        "duplicate rows": gaussian((5, n), dtype)[np.arange(m) % 5],
        "zero columns": np.hstack([np.zeros((m, n - 8), dtype), few]),
        "scattered entries": sparse,
    }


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


def drifting(step, n=300):
    """An RBF kernel of points that each move a little in a step."""
    X = gaussian((n, 2)) + 0.01 * step * gaussian((n, 2), seed=1)
    return np.exp(-(np.linalg.norm(X[:, None] - X, axis=-1) ** 2) / 2)

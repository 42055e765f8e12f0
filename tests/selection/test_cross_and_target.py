"""Selection from a cross, and for a target."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_digits
from sklearn.linear_model import orthogonal_mp
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.preprocessing import normalize

import gpucur
from gpucur.sklearn import CURSelector
from tests.cases import Recorded, assert_close, assert_sound_cur, gaussian, relative_error
from tests.libraries import da, host

CROSS = {"method": "cross", "core": "intersection", "rng": 0}
P, Q = gaussian((900, 3)), gaussian((700, 3), seed=1)
A = rbf_kernel(P, Q, gamma=0.2)


def test_a_cross_is_as_accurate_as_the_default(eager):
    f = gpucur.cur(eager.array(A), 20, **CROSS)
    assert_sound_cur(f, A, 20, 140)
    assert relative_error(f, A) < 1.1 * relative_error(gpucur.cur(A, 20, rng=0), A)
    g = gpucur.interpolative(eager.array(A), 20, axis="rows", method="cross", rng=0)
    assert relative_error(g, A) < 1.5 * relative_error(f, A)


@pytest.mark.parametrize(
    "call",
    [lambda A: gpucur.cur(A, 10, **CROSS), lambda A: gpucur.interpolative(A, 10, method="cross")],
)
@pytest.mark.parametrize("kind", ["kernel", "dask kernel", "file"])
def test_a_cross_reads_few_entries(call, kind):
    counts, stored = [], Recorded(A)

    def kernel(P, Q):
        counts.append(len(P) * len(Q))
        return rbf_kernel(P, Q, gamma=0.2)

    points = da.from_array(P, 300) if kind == "dask kernel" else P
    f = call(stored if kind == "file" else gpucur.KernelMatrix(points, Q, kernel=kernel))
    assert 0 < sum(counts) + stored.reads.sum() <= 8 * 10 * (900 + 700)
    assert relative_error(f, A) < 0.2


@pytest.mark.parametrize("tol", [0.1, 1e-3, 1e-5])
def test_fresh_rows_and_columns_confirm_a_tolerance(tol):
    for f in (
        gpucur.cur(A, tol=tol, **CROSS),
        gpucur.interpolative(A, tol=tol, method="cross", rng=0),
    ):
        assert tol / 30 < relative_error(f, A) < tol


@pytest.mark.parametrize("shape", [(1, 1), (3, 40), (40, 3), (12, 12)])
def test_a_cross_of_a_small_degenerate_or_bad_matrix(shape):
    for B in (np.zeros(shape), np.ones(shape), gaussian(shape, np.complex128)):
        assert relative_error(gpucur.cur(B, min(shape), **CROSS), B) < 1e-12
    with pytest.raises(ValueError, match="NaN"):
        gpucur.cur(np.full(shape, np.nan), 1, **CROSS)


@pytest.mark.large
def test_both_run_under_jit_on_a_batch():
    B = np.stack([A[:60, :50], np.full((60, 50), np.nan)])
    crossed, aimed = jax.jit(
        lambda B: (
            gpucur.cur(B, 9, **CROSS).to_dense(),
            gpucur.interpolative(B, 2, target=B[..., 3] - B[..., 8] / 9).to_dense(),
        )
    )(B)
    assert_close(crossed[0], B[0], 0.3)
    assert_close(aimed[0, :, [3, 8]], B[0, :, [3, 8]], 1e-9)
    assert np.isnan(crossed[1]).all()
    assert np.isnan(aimed[1]).all()


def residual(C, y):
    return np.linalg.norm(y - C @ np.linalg.lstsq(C, y)[0])


@pytest.mark.filterwarnings("ignore:Orthogonal matching pursuit ended")
@settings(max_examples=15)
@given(st.integers(1, 30), st.integers(0, 9), st.booleans())
def test_a_target_is_explained_as_well_as_by_matching_pursuit(rank, digit, wide):
    X, labels = load_digits(return_X_y=True)
    X, y = (X[:600].T, X[-1 - digit]) if wide else (X, (labels == digit) * 1.0)
    f, longest = gpucur.interpolative(X, rank, target=y), np.linalg.norm(X, axis=0).max()
    for scaled in (X / longest, normalize(X, axis=0)):
        pursued = np.flatnonzero(orthogonal_mp(scaled, y, n_nonzero_coefs=rank))
        assert residual(f.skeleton, y) <= residual(X[:, pursued], y) * (1 + 1e-9)
    assert_close(f.to_dense(), f.skeleton @ np.linalg.lstsq(f.skeleton, X)[0], 1e-9)


def test_pursuit_tells_nearly_parallel_columns_apart_in_single_precision():
    ratios = []
    for seed in range(5):
        X = (gaussian((200, 60), seed=seed) + 300).astype(np.float32)
        exact, y = X.astype(float), X[:, :20] @ gaussian(20, seed=9)
        found = gpucur.interpolative(X, 15, target=y).indices
        pursued = np.flatnonzero(orthogonal_mp(normalize(exact, axis=0), y, n_nonzero_coefs=15))
        ratios.append(residual(exact[:, found], y) / residual(exact[:, pursued], y))
    assert np.median(ratios) < 1.4


def test_several_targets_for_rows_on_every_back_end(lib):
    B = gaussian((30, 50)) * np.logspace(-6, 6, 30)[:, None]
    targets = gaussian((2, 3)) @ (B[[1, 9, 20]] / np.linalg.norm(B[[1, 9, 20]], axis=1)[:, None])
    f = gpucur.interpolative(lib.array(B), 3, axis="rows", target=targets)
    assert (sorted(host(f.indices)), f.method) == ([1, 9, 20], "target")


def test_the_selector_uses_y_only_when_asked_and_bad_targets_are_refused():
    X = gaussian((50, 6)) * [9, 9, 9, 1, 1, 1]
    assert CURSelector(1, supervised=True).fit(X, X[:, 4]).indices_ == [4]
    assert CURSelector(1, random_state=0).fit(X, X[:, 4]).indices_ < 3
    for options, message in (
        ({"target": X[1:]}, "shape"),
        ({"target": X * np.nan}, "NaN"),
        ({"target": X, "tol": 0.1}, "no tol"),
    ):
        with pytest.raises(ValueError, match=message):
            gpucur.interpolative(X, 2, **options)


@pytest.mark.parametrize("sharpness", [3, 30, 300])
@pytest.mark.parametrize("seed", range(3))
def test_a_cross_with_rank_to_spare_where_entries_fall_to_nothing(sharpness, seed):
    u, v = np.linspace(-4, 4, 300)[:, None], np.linspace(-4, 4, 250)
    B, options = np.exp(-sharpness * (u * u + v * v + u * v)), CROSS | {"rng": seed}
    assert relative_error(gpucur.cur(B, 40, **options), B) < 1e-8
    assert relative_error(gpucur.interpolative(B, 40, method="cross", rng=seed), B) < 1e-8
    assert gpucur.cur(B, tol=1e-6, **options).rank <= 41


@pytest.mark.parametrize("size", [1e6, 1e2, 1e4])
@pytest.mark.parametrize("side", ["row", "column"])
def test_a_cross_beside_one_huge_line_keeps_it_and_the_rest(lib, size, side):
    B = rbf_kernel(P[:300, :2], Q[:250, :2], gamma=0.02).astype(np.float32)
    (B if side == "row" else B.T)[7] *= size
    found = host(gpucur.cur(lib.array(B), 20, **CROSS).to_dense())
    assert_close(found, B, 1e-4)
    # The line is left up to 1300 times as large, and what is under 7 eps of it is cut off.
    assert_close(found[8:, 8:], B[8:, 8:], 2e-3)

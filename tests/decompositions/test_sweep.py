"""The sweep: its picks, its promise on a tolerance, and what it reads."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial.distance import cdist
from sklearn.datasets import load_sample_image

import gpucur
from gpucur.backends import NUMPY
from gpucur.matrices import streamed
from tests.cases import (
    DTYPES,
    Recorded,
    assert_close,
    assert_distinct,
    decaying,
    eps,
    gaussian,
    laplace,
    pulses,
    relative_error,
    with_spectrum,
)
from tests.libraries import host

VERBS = [gpucur.interpolative, gpucur.cur]


@pytest.fixture(params=["direct", "rounds"])
def path(request, monkeypatch):
    """Both sides of the size at which LAPACK gives way to rounds."""
    if request.param == "rounds":
        monkeypatch.setattr(type(NUMPY), "direct_work", 0)


def awkward():
    table = gaussian((150, 6)) @ gaussian((6, 90), seed=1)
    outlier = laplace(150, 90)
    outlier[7, 11] = 1e6
    return {
        "kernel": laplace(300, 280),
        "wide": laplace(60, 400),
        "tails": pulses(),
        "rounded": np.round(table),
        "repeated": laplace(150, 30)[:, np.arange(120) % 30],
        "outlier": outlier,
        "far from zero": table + 1e4 + gaussian((150, 90), seed=2) / 100,
        "identity": np.eye(70),
    }


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize(
    ("dtype", "tols"), [(np.float64, (0.3, 1e-6, 3e-14)), (np.float32, (0.02, 1e-5))]
)
def test_a_tolerance_is_met_on_awkward_data(path, verb, dtype, tols):
    for name, A in awkward().items():
        A = A.astype(dtype)
        tails = np.cumsum(np.linalg.svd(A.astype(float), compute_uv=False)[::-1] ** 2)[::-1] ** 0.5
        for tol in tols:
            f = verb(A, tol=tol, rng=0)
            assert relative_error(f, A) <= tol, (name, tol)
            assert (f.method, f.converged, f.effective_rank) == ("sweep", True, f.rank)
            assert f.rank <= np.count_nonzero(tails > tol * tails[0] / 4) + 2, (name, tol)
            assert verb is gpucur.cur or abs(f.coefficients).max() < 100, (name, tol)


@settings(max_examples=40)
@given(
    st.integers(1, 50),
    st.integers(1, 50),
    st.floats(0.05, 1),
    st.floats(0.02, 1),
    st.sampled_from(DTYPES),
    st.sampled_from([0, 10**7]),
    st.sampled_from([-20, 0, 20]),
)
def test_any_tolerance_above_rounding_is_met(m, n, rate, depth, dtype, work, exponent):
    A = with_spectrum(m, n, 10.0**exponent * rate ** np.arange(min(m, n)), dtype)
    tol = (100 * eps(dtype)) ** depth
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(type(NUMPY), "direct_work", work)
        for verb in VERBS:
            assert relative_error(verb(A, tol=tol, rng=0), A) <= tol


@pytest.mark.parametrize("verb", VERBS)
def test_ranks_are_near_those_of_greedy_steps(verb):
    photograph = load_sample_image("china.jpg").mean(axis=2)
    points = gaussian((600, 4))
    for A in (photograph, np.exp(-cdist(points, points, "sqeuclidean") / 8)):
        tol = float(verb(A, 60, rng=0).error(A) / np.linalg.norm(A))
        assert verb(A, tol=tol, rng=1).rank <= 1.12 * 60


def test_picks_are_nested(path, eager):
    A = eager.array(laplace(150, 130))
    few, many = (gpucur.cur(A, rank, method="sweep", rng=3) for rank in (9, 50))
    assert host(few.col_indices).tolist() == host(many.col_indices)[:9].tolist()
    assert host(few.row_indices).tolist() == host(many.row_indices)[:9].tolist()


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_a_small_block_gets_lapacks_pivots_and_least_squares_coefficients(dtype):
    A = decaying(dtype=dtype)
    g = gpucur.interpolative(A, 12, method="sweep")
    assert g.indices.tolist() == scipy.linalg.qr(A, pivoting=True)[2][:12].tolist()
    for f in (g, gpucur.interpolative(A, tol=1e-4), gpucur.interpolative(A, 25)):
        assert_close(f.coefficients, np.linalg.lstsq(A[:, f.indices], A)[0], 1e-9)
        assert not np.shares_memory(f.skeleton, A)


def test_the_quick_path_prunes_as_the_general_one_does():
    A = laplace(90, 70)
    alone, batch = (gpucur.interpolative(X, tol=1e-3) for X in (A, A[None]))
    assert set(alone.indices) == set(batch.indices[0])


@pytest.mark.parametrize("rank", [20, 40, 60])
def test_the_default_on_a_small_fast_block_is_nearly_as_accurate_as_greedy(rank):
    A = laplace(128, 96)
    default, named = (gpucur.interpolative(A, rank, method=m, rng=0) for m in ("auto", "greedy"))
    assert default.method == "greedy"
    assert default.error(A) < 1.3 * named.error(A)


@pytest.mark.parametrize("options", [{"tol": 0.1}, {"rank": 3}, {"rank": 3, "method": "sweep"}])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_small_block_with_a_bad_value_is_refused(options, bad):
    A = laplace(20, 12)
    A[5, 7] = bad
    with pytest.raises(ValueError, match="NaN or infinity"):
        gpucur.interpolative(A, **options)


@pytest.mark.parametrize("verb", VERBS)
def test_each_item_of_a_batch_has_its_own_verdict(path, eager, verb):
    items = [with_spectrum(90, 70, np.ones(k)) for k in (3, 40)] + [gaussian((90, 70))]
    batch = np.stack([*items, np.zeros((90, 70))])
    f = verb(eager.array(batch), 50, tol=1e-9, rng=0)
    assert host(f.effective_rank).tolist() == [3, 40, 50, 1]
    assert host(f.converged).tolist() == [True, True, False, True]
    assert_close(host(f.to_dense())[[0, 1, 3]], batch[[0, 1, 3]], 1e-12)
    for indices in host(f.indices if verb is gpucur.interpolative else f.row_indices):
        assert_distinct(indices, 50, 90)


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, aslinearoperator, Recorded])
@pytest.mark.parametrize("tol", [0.3, 1e-9])
def test_other_kinds_of_matrix_meet_a_tolerance(verb, kind, tol):
    A = with_spectrum(500, 450, 0.7 ** np.arange(80), np.complex128)
    f = verb(kind(A), tol=tol, rng=0)
    assert relative_error(f, A) <= tol
    assert f.rank <= verb(A, tol=tol, rng=0).rank + 3


@pytest.mark.parametrize("method", ["auto", "greedy", "lu"])
def test_an_operators_tolerance_does_not_rest_on_its_estimated_norm(method):
    """One large singular value makes that estimate poor, and the others lie close together."""
    for seed in range(4):
        A = with_spectrum(260, 250, np.r_[1, 0.01 * 0.9 ** np.arange(12)], seed=seed)
        f = gpucur.interpolative(aslinearoperator(A), tol=0.015, method=method, rng=0)
        assert relative_error(f, A) <= 0.015


def test_a_ceiling_near_rounding_level_is_used_in_full():
    A = with_spectrum(90, 70, np.r_[1, np.full(69, 1e-6)], np.float32)
    f = gpucur.interpolative(A[None], 20, tol=1e-6, rng=0)
    assert (f.rank, f.converged[0]) == (20, False)


@pytest.mark.parametrize(
    ("rate", "tol", "reads"), [(0.3, 1e-2, 3), (0.3, 1e-8, 6), (0.98, 1e-2, 9)]
)
def test_a_file_takes_a_pass_and_a_gather_a_round(rate, tol, reads, monkeypatch):
    monkeypatch.setattr(streamed, "TILE_ENTRIES", 2**20)
    source = Recorded(with_spectrum(600, 560, rate ** np.arange(400)))
    gpucur.interpolative(source, tol=tol, rng=0)
    assert source.calls <= reads


def test_a_cross_keeps_what_it_has_read():
    source = Recorded(laplace(3000, 2500))
    f = gpucur.cur(source, tol=1e-4, method="cross", core="intersection", rng=0)
    assert f.converged
    assert source.reads.sum() < 1.4 * f.rank * (2 * 3000 + 7 * 2500)

import functools

import numpy as np
import pytest

import gpucur
from tests.cases import decaying, gaussian, relative_error, with_spectrum
from tests.libraries import JAX, host

DECOMPOSITIONS = {
    "projection": gpucur.cur,
    "intersection": functools.partial(gpucur.cur, core="intersection"),
    "columns": gpucur.interpolative,
    "rows": functools.partial(gpucur.interpolative, axis="rows"),
}


@pytest.fixture(params=DECOMPOSITIONS)
def decompose(request):
    return DECOMPOSITIONS[request.param]


@pytest.mark.parametrize(
    ("name", "dtype", "tol"),
    [
        ("projection", np.float64, 1e-11),
        ("intersection", np.complex128, 1e-3),
        ("rows", np.float32, 1e-4),
    ],
)
def test_tolerance_is_met_near_the_smallest_rank(eager, name, method, dtype, tol):
    A = with_spectrum(150, 100, 2.0 ** -np.arange(100), dtype)
    f = DECOMPOSITIONS[name](eager.array(A), tol=tol, method=method, rng=0)
    assert relative_error(f, A) <= 1.01 * tol
    assert f.rank <= -np.log2(tol) + 8


def test_a_slow_spectrum_gets_no_more_than_a_fixed_rank_needs(decompose):
    A = with_spectrum(400, 300, 1 / np.arange(1, 301))
    f = decompose(A, tol=0.15, rng=0)
    assert relative_error(f, A) <= 0.15 < relative_error(decompose(A, int(0.8 * f.rank), rng=0), A)


@pytest.mark.exhaustive
def test_jax_meets_a_tolerance_eagerly():
    A = decaying()
    assert relative_error(gpucur.cur(JAX.array(A), tol=0.02, rng=0), A) <= 0.02


@pytest.mark.parametrize("scale", [1, 1e150, 1e-150])
def test_the_true_rank_is_found(decompose, method, scale):
    for A in (with_spectrum(60, 40, np.ones(5)), np.diag(np.arange(40) % 8 == 0)):
        assert decompose(scale * A, tol=1e-10, method=method, rng=0).rank == 5
    assert decompose(np.zeros((9, 7)), tol=1e-10, method=method, rng=0).rank == 1


def test_the_first_limit_reached_wins(decompose):
    assert decompose(decaying(), 6, tol=1e-9, rng=0).rank == 6
    assert decompose(decaying(), 30, tol=0.1, rng=0).rank < 15


def test_a_matrix_of_full_rank_is_kept_whole(decompose):
    assert decompose(gaussian((50, 37)), tol=1e-6, rng=0).rank == 37


def test_a_batch_gets_the_rank_of_its_hardest_item(eager):
    batch = np.stack([with_spectrum(60, 40, np.ones(k)) * 10.0**-k for k in (2, 20, 7)])
    f = gpucur.cur(eager.array(batch), tol=1e-9, rng=0)
    assert f.rank == 20
    assert (host(f.error(eager.array(batch))) <= 1e-9 * np.linalg.norm(batch, axis=(1, 2))).all()


def test_a_tolerance_below_rounding_warns_and_stops():
    A = with_spectrum(300, 200, 2.0 ** -np.arange(200), np.float32)
    with pytest.warns(RuntimeWarning, match="below the rounding error of float32"):
        f = gpucur.cur(A, tol=1e-12, rng=0)
    assert f.rank < 40
    assert relative_error(f, A) < 1e-5
    assert not f.converged


@pytest.mark.parametrize("verb", [gpucur.cur, gpucur.interpolative, gpucur.nystrom])
def test_the_verdict_is_kept_in_a_file(verb, tmp_path):
    K = with_spectrum(12, 12, np.ones(3))
    K = K @ K.T
    cases = [({"rank": 99, "tol": 1e-9}, 3, True), ({"rank": 2, "tol": 1e-9}, 2, False)]
    for options, rank, converged in [*cases, ({"rank": 5}, 5, True)]:
        gpucur.save(tmp_path / "f", f := verb(K, rng=0, **options))
        for g in (f, gpucur.load(tmp_path / "f")):
            assert (g.rank, g.effective_rank, g.converged) == (rank, rank, converged)
            assert g.effective_rank.shape == g.converged.shape == ()

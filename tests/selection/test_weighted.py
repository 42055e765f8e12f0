"""Columns that keep a layer's output."""

import numpy as np
import pytest

from gpucur import interpolative, nystrom
from tests.cases import assert_close, gaussian, host

H = np.maximum(gaussian((300, 12)) @ gaussian((12, 40), seed=1), 0)
W = gaussian((40, 5), seed=2) * np.exp(gaussian((40, 1), seed=3))


def residual(H, W, kept):
    C = H[:, list(kept)]
    return np.linalg.norm(H @ W - C @ np.linalg.lstsq(C, H @ W)[0])


def by_brute_force(H, W, rank):
    kept = set(range(H.shape[1]))
    while len(kept) > rank:
        kept.remove(min(kept, key=lambda j: residual(H, W, kept - {j})))
    return kept


def test_a_high_rank_is_backward_elimination_from_the_matrix_or_its_gram_matrix(lib):
    f = interpolative(lib.array(H), 20, weight=lib.array(W))
    g = nystrom(lib.array(H.T @ H), 20, weight=lib.array(W))
    assert set(host(f.indices)) == set(host(g.indices))
    assert residual(H, W, host(f.indices)) < 1.02 * residual(H, W, by_brute_force(H, W, 20))
    assert_close(g.coefficients, np.linalg.lstsq(H[:, host(g.indices)], H)[0], 1e-9)


@pytest.mark.parametrize("rank", [1, 5, 15, 40])
def test_complex_rows_and_batches_do_better_than_a_choice_without_the_weight(rank):
    A, weight = H + 1j * H[::-1], W * np.exp(1j * W)
    kept = interpolative(np.stack([A.T, A.T]), rank, weight=weight.T, axis="rows").indices[1]
    assert set(kept) == set(nystrom(A.conj().T @ A, rank, weight=weight).indices)
    plain = interpolative(A, rank, rng=0).indices
    assert residual(A, weight, kept) <= residual(A, weight, plain) + 1e-9


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_copies_and_dead_neurons_of_any_size_cost_nothing(dtype):
    A = np.hstack([H, 1e6 * H, 0 * H, 1e-6 * H]).astype(dtype)
    weight = np.vstack([W, 1e-6 * W, W, 1e6 * W])
    sizes = np.repeat([1, 1e6, 1, 1e-6], 40)
    units = A / sizes  # Or the reference would take the small columns for rounding errors.
    for f in (interpolative(A, 40, weight=weight), nystrom(A.T @ A, 40, weight=weight)):
        # A Gram matrix resolves the square root of eps.
        assert residual(units, weight * sizes[:, None], f.indices) < 10 * np.finfo(
            dtype
        ).eps ** 0.5 * np.linalg.norm(A @ weight)
        assert not np.any(f.indices // 40 == 2)


def test_many_targets_take_the_same_path():
    weight = gaussian((40, 50), seed=4)
    kept = interpolative(H, 20, target=H @ weight).indices
    assert set(kept) == set(interpolative(H, 20, weight=weight).indices)


def test_given_indices_get_least_squares_coefficients(eager):
    f = interpolative(eager.array(H), indices=[7, 0, 3])
    assert_close(f.coefficients, np.linalg.lstsq(H[:, [7, 0, 3]], H)[0], 1e-12)


def test_bad_arguments_say_what_to_pass():
    for options in ({"weight": W[1:]}, {"weight": W, "tol": 0.1}, {"weight": W * np.nan}):
        for verb, A in ((interpolative, H), (nystrom, H.T @ H)):
            with pytest.raises(ValueError, match=r"Pass|Remove"):
                verb(A, 5, **options)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64])
@pytest.mark.parametrize("noise", [1, 1e-2, 1e-4, 1e-6, 1e-9, 0])
def test_coefficients_are_as_accurate_as_qr_at_any_condition_number(dtype, noise):
    low = gaussian((200, 15), dtype) @ gaussian((15, 40), dtype, seed=1)
    units = 10.0 ** np.linspace(-6, 6, 40)
    A = ((low + noise * gaussian((200, 40), dtype, seed=2)) * units).astype(dtype)
    f = interpolative(A, 20, weight=W / units[:, None])
    wide = A.astype(complex) / units
    Q = np.linalg.qr(wide[:, f.indices])[0]
    best = np.linalg.norm(wide - Q @ (Q.conj().T @ wide), axis=0)
    errors = np.linalg.norm(wide - f.skeleton.astype(complex) @ f.coefficients / units, axis=0)
    assert np.all(errors <= 1.001 * best + 100 * np.finfo(dtype).eps * np.linalg.norm(wide, axis=0))


@pytest.mark.parametrize("n", [300, 600])
@pytest.mark.parametrize("name", ["weight", "target"])
def test_in_single_precision_steering_by_the_output_does_no_harm(name, n):
    H = np.tanh(0.5 * gaussian((400, 2)) @ gaussian((2, n), seed=1) + gaussian(n, seed=2))
    H, W = H.astype(np.float32), gaussian((n, 40), np.float32, seed=3)
    steered = interpolative(H, 60, **{name: W if name == "weight" else H @ W})
    errors = [
        np.linalg.norm((g.to_dense() - H) @ W) for g in (steered, interpolative(H, 60, rng=0))
    ]
    assert errors[0] < 4 * errors[1]

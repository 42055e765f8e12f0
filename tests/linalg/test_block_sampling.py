"""Products and least squares from sampled blocks."""

import numpy as np

import gpucur
from tests.cases import decaying, gaussian
from tests.libraries import host

A = decaying(60, 48, np.complex128) * np.repeat(np.exp(gaussian(12)), 4)


def test_the_sampled_product_keeps_lemma_1(eager):
    P, Q = A[:20], gaussian((48, 7))
    parts = np.split(P, 12, axis=1)
    alpha = min(np.linalg.norm(X) ** 2 / np.linalg.norm(X, 2) ** 2 for X in parts)
    options = {"n_blocks": 6, "block_size": 4}
    errors = np.array(
        [
            host(gpucur.linalg.block_product(*map(eager.array, (P, Q)), **options, rng=s)) - P @ Q
            for s in range(100)
        ]
    )
    sizes, bound = (
        np.linalg.norm(errors, axis=(1, 2)),
        np.linalg.norm(P) * np.linalg.norm(Q) / np.sqrt(6 * alpha),
    )
    assert np.mean(sizes**2) <= bound**2
    assert np.mean(sizes <= bound / 0.5) >= 0.5
    assert np.linalg.norm(errors.mean(axis=0)) < 0.3 * sizes.mean()  # It has no bias.


def test_sampled_least_squares_keeps_lemma_3(eager):
    X = gaussian((2000, 3), np.complex128)
    X[:10, 0] *= 1000  # Uniform draws would miss this block.
    Y = X @ gaussian((3, 2)) + gaussian((2000, 2), seed=1)
    least = np.linalg.norm(X @ np.linalg.lstsq(X, Y)[0] - Y)
    solutions = (
        gpucur.linalg.block_lstsq(*map(eager.array, (X, Y)), n_blocks=20, block_size=10, rng=s)
        for s in range(20)
    )
    assert np.mean([np.linalg.norm(X @ host(Z) - Y) <= 1.05 * least for Z in solutions]) >= 0.9

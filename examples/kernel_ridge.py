"""Kernel ridge regression on 20,000 simulated points, whose kernel matrix would take 3.2 GB."""

import numpy as np

import gpucur


def simulate(count, rng):
    X = rng.uniform(-2, 2, size=(count, 3))
    return X, np.sin(2 * X[:, 0]) * np.cos(X[:, 1]) + X[:, 2] ** 2 / 4


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    (X, y), (X_test, y_test) = simulate(20_000, rng), simulate(2_000, rng)
    y = y + 0.1 * rng.standard_normal(len(y))
    K = gpucur.KernelMatrix(X, kernel="rbf", gamma=0.5)
    for rank in (25, 100, 400):
        model = gpucur.regress(K, y, rank, shift=1e-2, rng=0)
        error = np.sqrt(np.mean((model.predict(X_test) - y_test) ** 2))
        deviation = np.sqrt(model.variance(X_test).mean())
        print(f"rank {rank:3}: test error {error:.4f}, the model's own estimate {deviation:.4f}")

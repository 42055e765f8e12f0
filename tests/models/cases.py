"""Data, and the dense formulas of a sparse Gaussian process."""

import numpy as np
from scipy.stats import multivariate_normal
from sklearn.metrics.pairwise import rbf_kernel

from tests.cases import gaussian

X, NEW = gaussian((80, 2)), gaussian((7, 2), seed=1)
Y = np.c_[np.sin(2 * X[:, 0]), X[:, 1] ** 2] + 0.1 * gaussian((80, 2), seed=2)
SHIFTS = np.linspace(0.02, 0.3, 80)


def dense(Z, shift, y=Y, points=X, kernel=lambda P, Q: rbf_kernel(P, Q, gamma=0.5)):
    """The mean and covariance at NEW, and Titsias's bound."""
    shifts = np.broadcast_to(shift, len(points))
    C, W, new = kernel(points, Z), kernel(Z, Z), kernel(NEW, Z)
    B, Q = W + C.T / shifts @ C, C @ np.linalg.solve(W, C.T)
    mean = new @ np.linalg.solve(B, C.T / shifts @ y)
    covariance = (
        kernel(NEW, NEW) - new @ np.linalg.solve(W, new.T) + new @ np.linalg.solve(B, new.T)
    )
    missed = np.sum((kernel(points, points) - Q).diagonal() / shifts) / 2
    normal = multivariate_normal(cov=Q + np.diag(shifts))
    return mean, covariance, np.sum(normal.logpdf(y.T) - missed)


def process(kernel, points, y, shift, new, intercept=False):
    """The exact mean and covariance at `new`, and the likelihood; by universal kriging if asked."""
    A = kernel(points, points) + np.diag(np.broadcast_to(shift, len(points)))
    inverse, C = np.linalg.inv(A), kernel(new, points)
    covariance, offset = kernel(new, new) - C @ inverse @ C.T, 0
    if intercept:
        offset, rest = inverse.sum(0) @ y / inverse.sum(), 1 - C @ inverse.sum(1)
        covariance += np.outer(rest, rest) / inverse.sum()
    dual = inverse @ (y - offset)
    likelihood = np.sum((y - offset) * dual) + y.size / len(y) * np.linalg.slogdet(2 * np.pi * A)[1]
    return C @ dual + offset, covariance, -likelihood / 2

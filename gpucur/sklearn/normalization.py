"""The inverse square root of the landmarks' own kernel matrix."""

from typing import Any

import numpy as np


def inverse_root(W: Any, eps: float) -> Any:
    """Without what is only rounding error, at `eps` of each landmark's own diagonal entry.

    Negative eigenvalues keep their sign, as in scikit-learn.
    """
    W = np.asarray(W, np.float64)
    W, own = (W + W.T) / 2, np.sqrt(np.abs(W.diagonal()))
    own = np.where(own > 0, own, own.max() or 1)
    if own.max() > 4 * own.min():
        root, lowest = _root(W / own / own[:, None], eps)
        if lowest > -100 * eps:
            # Turning it back to symmetric keeps each column accurate at its own scale.
            U, _, Vh = np.linalg.svd(root / own)
            return (U @ Vh).T @ (root / own)
    return _root(W, eps)[0]


def _root(W: Any, eps: float) -> tuple[Any, float]:
    """Also the lowest eigenvalue over the largest."""
    values, V = np.linalg.eigh(W)
    top = np.abs(values).max() or 1
    kept = np.abs(values) > 2 * eps * top
    roots = np.sign(values[kept]) / np.sqrt(np.abs(values[kept]))
    return (V[:, kept] * roots) @ V[:, kept].T, values[0] / top

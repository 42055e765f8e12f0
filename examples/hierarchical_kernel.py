"""Compress a kernel matrix of full rank by many small interpolative decompositions.

The points are split into boxes. A box's own block of K has full rank, but its interaction with all
other points does not, so a few of its points, its skeleton, stand in for it. Pairs of skeletons are
then joined and compressed again, until one box is left.
"""

import time
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

import gpucur

LEAF, TOL = 64, 1e-8


def kernel(P, Q):
    return np.exp(-3 * cdist(P, Q))


class Level(NamedTuple):
    """For each box: its coefficients T, and what its skeleton misses of its own block."""

    coefficients: list
    corrections: list


def compress(points):
    """Levels with `K ~ D + T.T @ K_skeletons @ T`, for block diagonal D and T; and the last K."""
    boxes, levels = np.split(np.arange(len(points)), len(points) // LEAF), []
    while len(boxes) > 1:
        level, skeletons = Level([], []), []
        for i, box in enumerate(boxes):
            others = np.concatenate(boxes[:i] + boxes[i + 1 :])
            g = gpucur.interpolative(kernel(points[others], points[box]), tol=TOL, rng=0)
            own, T = kernel(points[box], points[box]), g.coefficients
            level.coefficients.append(T)
            level.corrections.append(own - T.T @ own[np.ix_(g.indices, g.indices)] @ T)
            skeletons.append(box[g.indices])
        levels.append(level)
        boxes = [np.concatenate(skeletons[i : i + 2]) for i in range(0, len(skeletons), 2)]
    return levels, kernel(points[boxes[0]], points[boxes[0]])


def by_blocks(blocks, x):
    parts = np.split(x, np.cumsum([block.shape[1] for block in blocks[:-1]]))
    return np.concatenate([block @ part for block, part in zip(blocks, parts, strict=True)])


def multiply(levels, top, x):
    if not levels:
        return top @ x
    coefficients, corrections = levels[0]
    coarse = multiply(levels[1:], top, by_blocks(coefficients, x))
    return by_blocks(corrections, x) + by_blocks([T.T for T in coefficients], coarse)


if __name__ == "__main__":
    angles = np.linspace(0, 2 * np.pi, 2048, endpoint=False)
    curve = (1 + np.cos(5 * angles) / 4)[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    start = time.perf_counter()
    levels, top = compress(curve)
    seconds = time.perf_counter() - start
    blocks = [block for level in levels for side in level for block in side]
    share = (top.size + sum(block.size for block in blocks)) / len(curve) ** 2
    x = np.random.default_rng(0).normal(size=len(curve))
    exact = kernel(curve, curve) @ x
    error = np.linalg.norm(multiply(levels, top, x) - exact) / np.linalg.norm(exact)
    print(
        f"{len(blocks) // 2} decompositions in {seconds:.2f} s, on {len(curve)} points of a curve"
    )
    print(f"They hold {share:.0%} of the matrix's entries, and K @ x errs by {error:.0e}")
    assert error < 100 * TOL

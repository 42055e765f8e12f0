"""Draws the manual's pictures of an idea: `python -m docs.ideas`."""

import numpy as np

import gpucur
from benchmarks.harness import figure
from gpucur.sklearn import GPRegressor


def show(axes, title, M):
    axes.imshow(M, cmap="Blues", interpolation="nearest")
    axes.set(title=title, xticks=[], yticks=[])


def cur():
    down, across = np.linspace(0, 1, 36)[:, None], np.linspace(0, 1, 48)
    A = np.sin(7 * down * across + 2 * down) + np.cos(5 * across)
    f = gpucur.cur(A, 5, rng=0)
    with figure("idea_cur", 1, 3) as (left, middle, right):
        show(left, "A, and its chosen columns and rows", A)
        kept = np.isin(np.arange(36), f.row_indices)[:, None] | np.isin(range(48), f.col_indices)
        left.contour(
            np.kron(kept, np.ones((8, 8))),
            [0.5],
            colors="red",
            linewidths=0.7,
            extent=(-0.5, 47.5, -0.5, 35.5),
        )
        show(middle, "C and R: what is kept, with a 5 x 5 U", np.where(kept, A, np.nan))
        show(right, f"C U R: relative error {f.error(A) / np.linalg.norm(A):.1e}", f.to_dense())


def nystrom():
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 9, 200))
    X = np.stack([t * np.cos(t), t * np.sin(t)], axis=1) + 0.3 * rng.normal(size=(200, 2))
    K = gpucur.KernelMatrix(X, length_scale=4.0)
    f = gpucur.nystrom(K, 14, rng=0)
    with figure("idea_nystrom", 1, 3) as (left, middle, right):
        left.plot(*X.T, ".", markersize=3)
        left.plot(*X[f.indices].T, "ro")
        left.set(title="200 points, and 14 landmarks", xticks=[], yticks=[], aspect="equal")
        read = np.where(np.isin(np.arange(200), f.indices), K.to_dense(), np.nan)
        show(middle, "Their columns of K", read)
        middle.set_facecolor("0.75")
        show(right, f"K from them: trace error {f.trace_error / 200:.1%}", f.to_dense())


def process():
    rng = np.random.default_rng(0)
    days = np.concatenate([rng.uniform(0, 45, 90), rng.uniform(65, 100, 70)])
    readings = 500 + 20 * np.sin(days / 6) + days / 3 + 4 * rng.normal(size=len(days))
    grid = np.linspace(-5, 115, 300)
    gp = GPRegressor(random_state=0).fit(days[:, None], readings)
    mean, deviation = gp.predict(grid[:, None], return_std=True)
    with figure("idea_process", 1, 1) as (axes,):
        axes.figure.set_size_inches(8, 3)
        axes.fill_between(
            grid, mean - 2 * deviation, mean + 2 * deviation, alpha=0.25, label="95% interval"
        )
        axes.plot(grid, mean, label="mean")
        axes.plot(days, readings, "k.", markersize=3, label="readings")
        axes.set(xlabel="day")
        axes.legend(loc="upper left", ncols=3)


if __name__ == "__main__":
    process()
    cur()
    nystrom()

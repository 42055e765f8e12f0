"""The sweep and the defaults, by rank and by tolerance, against SciPy, LAPACK and librla."""

from functools import partial

import librla
import numpy as np
import scipy.linalg
from scipy.linalg.interpolative import interp_decomp

import gpucur
from benchmarks import datasets
from benchmarks.harness import peak_bytes, race, table

#: The shapes of the Laplace kernel, each with a tolerance and about the rank that it needs.
LAPLACE = [
    ((64, 48), 1e-4, 37),
    ((256, 128), 1e-6, 96),
    ((1000, 600), 1e-8, 265),
    ((4000, 2000), 1e-6, 192),
    ((8000, 4000), 1e-6, 200),
]


def rounds_for(A):
    return 51 if A.size < 10**5 else 5


def by_lapack(A, rank):
    R, order = scipy.linalg.qr(A, mode="r", pivoting=True)
    return order, scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank, rank:])


def outcome(A, result):
    """The rank and the relative error, of ours or of a peer's."""
    if hasattr(result, "error"):
        return result.rank, f"{float(result.error(A)) / np.linalg.norm(A):.1e}"
    order, T = result[-2:]
    residual = A[:, order[len(T) :]] - A[:, order[: len(T)]] @ T
    return len(T), f"{np.linalg.norm(residual) / np.linalg.norm(A):.1e}"


def cell(A, seconds, result):
    return "{:.3g}, {}, {}".format(1e3 * seconds, *outcome(A, result))


def small_blocks():
    rows = []
    for shape, tol, _ in [*LAPLACE[:1], ((128, 96), 1e-5, 0), *LAPLACE[1:3]]:
        for wavenumber in (0, 2):
            A = datasets.laplace(*shape, wavenumber)
            calls = {
                "ours": partial(gpucur.interpolative, A, tol=tol, rng=0),
                "SciPy": partial(interp_decomp, A, tol, rand=False),
            }
            times, results = race(calls, rounds_for(A))
            cells = [cell(A, times[name], results[name]) for name in calls]
            size = "{} x {}".format(*shape)
            rows.append([size, A.dtype, f"{tol:.0e}", *cells, times["SciPy"] / times["ours"]])
    header = ["block", "dtype", "tol", "`interpolative`", "SciPy", "speed-up"]
    table("Small blocks to a tolerance: ms, rank, error", header, rows)


def large_matrices():
    cases = [
        ("Laplace", partial(datasets.laplace, 4000, 2000), 1e-6),
        ("abalone, sigma 2", lambda: datasets.abalone(2)[:4000, :2000].copy(), 1e-3),
        ("abalone, sigma 2", lambda: datasets.abalone(2)[:4000, :2000].copy(), 2e-2),
        ("Dexter, 4000 words", lambda: datasets.dexter()[:, :4000].T.toarray(order="C"), 0.6),
        ("decay", partial(datasets.decay, 4000, 2000), 0.1),
    ]
    rows = []
    for name, load, tol in cases:
        A = load()
        ours = partial(gpucur.interpolative, A, tol=tol, rng=0)
        rank = ours().rank
        calls = {
            "ours": ours,
            "librla": partial(librla.id_sketch, A, rank),
            "cur": partial(gpucur.cur, A, tol=tol, rng=0),
        }
        times, results = race(calls, 5)
        cells = [cell(A, times[name], results[name]) for name in calls]
        ratios = times["librla"] / times["ours"], times["cur"] / times["ours"]
        memory = peak_bytes(ours) / (sum(A.shape) * rank * A.itemsize)
        rows.append([name, f"{tol:g}", *cells[:2], ratios[0], cells[2], ratios[1], memory])
    header = ["matrix", "tol", "`interpolative`", "librla", "speed-up", "`cur`", "its time over"]
    table("4000 x 2000: ms, rank, error", [*header, "peak over the factors"], rows)


def ranks():
    rows = []
    for name, (load, rank) in datasets.DENSE.items():
        A, row = load(), [name]
        for verb in (gpucur.interpolative, gpucur.cur):
            for size in (rank, min(3 * rank, 7 * min(A.shape) // 10)):
                tol = float(verb(A, size, method="greedy", rng=1).error(A) / np.linalg.norm(A))
                row.append((verb(A, tol=tol, rng=0).rank, size))
        rows.append(row)
    mean = np.exp(np.mean([[np.log(a / b) for a, b in row[1:]] for row in rows], axis=0))
    cells = [[row[0], *(f"{a} for {b}" for a, b in row[1:])] for row in rows]
    header = ["matrix", "`interpolative`", "", "`cur`", ""]
    title = "The rank that `tol` finds for the error of `greedy` at a given rank"
    table(title, header, [*cells, ["geometric mean of the ratio", *mean]])


def pivoted_qr():
    def trailing(R):
        return np.cumsum((R**2).sum(axis=1)[::-1])[::-1] ** 0.5

    rows = []
    for name, A in [
        ("Gaussian", np.random.default_rng(0).standard_normal((2000, 2000))),
        ("abalone, sigma 2", datasets.abalone(2)[:2000, :2000].copy()),
        ("Laplace", datasets.laplace(2000, 2000)),
    ]:
        calls = {
            "ours": partial(gpucur.linalg.pivoted_qr, A, rng=0),
            "SciPy": partial(scipy.linalg.qr, A, pivoting=True),
        }
        times, results = race(calls, 3)
        ours, theirs = (trailing(results[name][1]) for name in calls)
        worst = (ours / theirs)[theirs > 1e-13 * theirs[0]].max()
        Q, R, order = results["ours"]
        error = f"{np.linalg.norm(A[:, order] - Q @ R) / np.linalg.norm(A):.0e}"
        rows.append([name, times["ours"], times["SciPy"] / times["ours"], error, worst])
    header = ["matrix", "seconds", "speed-up", "error", "trailing norms over SciPy's, at worst"]
    table("`pivoted_qr` of 2000 x 2000", header, rows)


def speed_map():
    rows = []
    for shape, tol, rank in LAPLACE:
        rows.append(["fast", *map_row(datasets.laplace(*shape), rank, tol)])
    for (m, n), _, _ in LAPLACE:
        A, rank = datasets.decay(m, n, min(n, 800)), min(n // 4, 100)
        tol = float(f"{gpucur.interpolative(A, rank, rng=0).error(A) / np.linalg.norm(A):.2g}")
        rows.append(["slow", *map_row(A, rank, tol)])
    ours = ["default at the rank", '`"sweep"` at the rank', "default to a tolerance"]
    header = ["spectrum", "size", "fastest peer", *(x for name in ours for x in (name, "speed-up"))]
    table("The map: ms, rank, error", [*header, "the first two over librla"], rows)


def map_row(A, rank, tol):
    """Every peer is told the rank. SciPy's and LAPACK's take seconds on the large matrices."""
    peers = {"librla": partial(librla.id_sketch, A, rank)}
    if A.size < 10**6:
        peers["LAPACK"] = partial(by_lapack, A, rank)
        peers["SciPy"] = partial(interp_decomp, A, rank, rand=False)
    ours = {
        "rank": partial(gpucur.interpolative, A, rank, rng=0),
        "sweep": partial(gpucur.interpolative, A, rank, method="sweep", rng=0),
        "tol": partial(gpucur.interpolative, A, tol=tol, rng=0),
    }
    times, results = race(peers | ours, rounds_for(A))
    best = min(peers, key=times.get)
    row = ["{} x {}".format(*A.shape), f"{best}: {cell(A, times[best], results[best])}"]
    for name in ours:
        row += [cell(A, times[name], results[name]), times[best] / times[name]]
    return [*row, "{:.2f}, {:.2f}".format(*(times["librla"] / times[x] for x in ("rank", "sweep")))]


if __name__ == "__main__":
    small_blocks()
    speed_map()
    large_matrices()
    pivoted_qr()
    ranks()

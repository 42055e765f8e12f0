"""Sparse CUR against ARPACK's SVD and dense pivoted QR."""

from functools import partial

import numpy as np
from scipy.sparse.linalg import norm, svds

import gpucur
from benchmarks import datasets, references
from benchmarks.harness import peak_bytes, race, table

SQUARE = ("bcsstk15", "bcsstk28", "mhd3200a", "msc04515", "sherman3", "tols4000")


def svd_error(A, rank):
    s = svds(A, rank, tol=1e-3, rng=0)[1]
    return np.sqrt(norm(A) ** 2 - s @ s)


def truncated(A, rank, count):
    return gpucur.cur(A, rank, n_cols=count, n_rows=count, rng=0).truncate(rank)


def circuit():
    A = datasets.suitesparse("G2_circuit")
    ours, results = race({"gpucur": partial(truncated, A, 200, 220)}, 5)
    peer, errors = race({"svds": partial(svd_error, A, 200)}, 1)
    errors["gpucur"] = results["gpucur"].error(A)
    table(
        "G2_circuit, k = 200, l = 220, with the truncation",
        ["method", "seconds", "speed-up", "relative error", "error over svds's"],
        [
            [
                name,
                t,
                peer["svds"] / t,
                *(f"{errors[name] / x:.4f}" for x in (norm(A), errors["svds"])),
            ]
            for name, t in (ours | peer).items()
        ],
    )
    rows = []
    for name, B in (("G2_circuit", A), ("mesh", datasets.mesh(387)), ("mesh", datasets.mesh(1225))):
        run = partial(truncated, B, 500, 550)
        seconds, results = race({0: run}, 3)
        error = f"{results[0].error(B) / norm(B):.4f}"
        rows.append([name, B.shape[0], B.nnz, seconds[0], round(peak_bytes(run) / 1e6), error])
    table(
        "k = 500, l = 550",
        ["matrix", "rows", "non-zeros", "seconds", "peak MB", "relative error"],
        rows,
    )


def square():
    rows = []
    for name in SQUARE:
        A = datasets.suitesparse(name)
        methods = ["auto", *map(gpucur.SpectrumRevealing, ("sketched", "complete", "rook"))]
        times, results = race({m: partial(gpucur.cur, A, 100, method=m, rng=0) for m in methods}, 3)
        dense = A.toarray()
        peers, found = race(
            {"qr": partial(references.pivoted_qr, dense, 100), "svd": partial(svd_error, A, 100)}, 1
        )
        best, cells = found["svd"], []
        for method, f in results.items():
            swaps = "" if method == "auto" else f", {f.swaps} swaps"
            cells.append(f"{f.error(A) / best:.3f}, {times[method]:.2f} s{swaps}")
        qr = references.cur_error(dense, *found["qr"]) / best
        rows.append([name, *cells, f"{qr:.3f}, {peers['qr']:.1f} s", f"1, {peers['svd']:.2f} s"])
    header = ["matrix", "default", "sketched", "complete", "rook", "dense pivoted QR", "svds"]
    table("Error over the best, and time, at l = k = 100", header, rows)


def graphs():
    rows = []
    for name, A in (("Dexter", datasets.dexter()), ("CA-HepTh", datasets.hepth())):
        times, found = race(
            {"ours": partial(gpucur.cur, A, 50, rng=0), "svds": partial(svd_error, A, 50)}
        )
        f = found["ours"]
        ratio = f"{f.error(A) / found['svds']:.3f}"
        rows.append([name, f"`{f.method}`", times["ours"], times["svds"] / times["ours"], ratio])
    table(
        "k = 50",
        ["matrix", "auto picks", "seconds", "speed-up over svds", "error over the best"],
        rows,
    )


if __name__ == "__main__":
    graphs()
    square()
    circuit()

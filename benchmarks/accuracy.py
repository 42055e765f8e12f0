"""The error of each selector on real matrices, beside pivoted QR and DEIM on the exact SVD."""

import numpy as np
from scipy.sparse.linalg import svds

import gpucur
from benchmarks import datasets, references
from benchmarks.harness import chosen_backend, table


def leading_svd(A, rank):
    """Converged to rounding: LAPACK's on small matrices, ARPACK's on large ones."""
    if min(A.shape) <= 1000:
        U, s, Vh = np.linalg.svd(A, full_matrices=False)
    else:
        U, s, Vh = svds(A, rank, rng=0)
    order = np.argsort(-s)[:rank]
    return U[:, order], s[order], Vh[order]


def errors(A, rank, array):
    U, s, Vh = leading_svd(A, rank)
    choices = references.pivoted_qr(A, rank), references.deim(U, Vh, rank)
    peers = [references.cur_error(A, *choice) for choice in choices]
    given = array(A)
    ours = [
        np.median(
            [
                float(gpucur.cur(given, rank, method=method, rng=seed).error(given))
                for seed in range(5)
            ]
        )
        for method in ("lu", "greedy")
    ]
    best = np.linalg.norm(A - (U * s) @ Vh)
    return [error / best for error in peers + ours] + [ours[-1] / min(peers)]


if __name__ == "__main__":
    array, rows = chosen_backend(), []
    for name, (load, rank) in datasets.DENSE.items():
        try:
            rows.append([name, rank, *errors(load(), rank, array)])
        except FileNotFoundError:
            print(f"Skipped {name}: it is not in {datasets.DATA}. Set GPUCUR_DATA.")
    mean = np.exp(np.log([row[2:] for row in rows]).mean(axis=0))
    table(
        "Frobenius error over the best of that rank; median of 5 seeds",
        [
            "matrix",
            "rank",
            "pivoted QR",
            "exact DEIM",
            "`lu`",
            "default",
            "default over the better peer",
        ],
        [*rows, ["geometric mean", "", *mean]],
    )

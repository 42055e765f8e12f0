"""Block CUR: the audience study on EEG signals, and blocks against single columns on a cluster."""

from functools import partial

import dask.array as da
import numpy as np
from distributed import wait

import gpucur
from benchmarks import datasets
from benchmarks.harness import cluster, figure, race, table
from gpucur.inputs.conversion import as_matrix


def audience(rank=5, counts=(1, 2, 4, 8, 16, 32)):
    """80 trials are seen whole. The other 20 are seen on a few of the 64 channels, and imputed."""
    A, errors = datasets.DENSE["eeg"][0](), {}
    variants = {
        "leverage": {},
        "leverage, rank k": {"core": "truncated"},
        "greedy": {"method": "greedy"},
    }
    for seed in range(5):
        seen, held = np.split(np.random.default_rng(seed).permutation(len(A)), [80])
        V = np.linalg.svd(A[seen], full_matrices=False)[2]
        size = np.linalg.norm(A[held])
        for name, rows in (
            ("all channels", V[: np.linalg.matrix_rank(A[seen])]),
            ("all channels, rank k", V[:rank]),
        ):
            errors.setdefault(name, []).append(
                [np.linalg.norm(A[held] - A[held] @ rows.T @ rows) / size] * len(counts)
            )
        for name, options in variants.items():
            results = (
                gpucur.block_cur(
                    A, rank, n_blocks=g, block_size=256, row_indices=seen, rng=seed, **options
                )
                for g in counts
            )
            errors.setdefault(name, []).append(
                [
                    np.linalg.norm(A[held] - f.impute(A[held][:, f.col_indices])) / size
                    for f in results
                ]
            )
    means = {name: np.mean(runs, axis=0) for name, runs in errors.items()}
    table(
        "EEG: relative error on held-out rows, against the channels seen",
        ["blocks", *counts],
        [[n, *e] for n, e in means.items()],
    )
    with figure("audience", 1, 1) as (ax,):
        for name, curve in means.items():
            ax.plot(counts, curve, "--" if name.startswith("all") else "o-", label=name)
        ax.set(
            xlabel="channels seen, of 64",
            ylabel="relative error on held-out rows",
            title="EEG, k = 5",
        )
        ax.legend(fontsize="small")


def fetching(name, A, rank, n_rows, counts):
    """Single columns are blocks of one: the same algorithm, as in the paper."""
    matrix, size, rows = as_matrix(A), A.chunks[1][0], []
    norm = matrix.norm()
    gpucur.block_cur(A, rank, n_blocks=1)  # The workers import gpucur.
    for g in counts:
        run = partial(gpucur.block_cur, A, rank, n_rows=n_rows, rng=g)
        whole, results = race(
            {
                "blocks": partial(run, n_blocks=g),
                "columns": partial(run, n_blocks=g * size, block_size=1),
            },
            1,
        )
        fetch = race({key: partial(matrix.T.rows, f.col_indices) for key, f in results.items()}, 5)[
            0
        ]
        errors = (float(f.error(A) / norm) for f in results.values())
        ratios = (times["columns"] / times["blocks"] for times in (fetch, whole))
        rows.append([g, *fetch.values(), *ratios, *errors])
    header = [
        "blocks",
        "fetch blocks, s",
        "fetch columns, s",
        "fetch speed-up",
        "end-to-end speed-up",
    ]
    table(name, [*header, "relative error, blocks", "relative error, columns"], rows)


def against_svd_compressed(A, rank=100):
    def peer():
        # Two power steps make six passes, as many as cur takes.
        return da.compute(*da.linalg.svd_compressed(A, rank, n_power_iter=2, seed=0))

    times, results = race({"cur": partial(gpucur.cur, A, rank, rng=0), "svd_compressed": peer}, 1)
    results["svd_compressed"] = gpucur.LowRank(*results["svd_compressed"])
    norm = as_matrix(A).norm()
    table(
        f"Rank {rank} on the same array",
        ["method", "seconds", "speed-up", "relative error"],
        [
            [name, t, times["svd_compressed"] / t, float(results[name].error(A) / norm)]
            for name, t in times.items()
        ],
    )


def columns(width, rank, block_id=None):
    left = np.random.default_rng(0).standard_normal((12000, rank)) / np.arange(1, rank + 1)
    return left @ np.random.default_rng([1, block_id[1]]).standard_normal((rank, width))


if __name__ == "__main__":
    audience()
    with cluster():
        A = da.map_blocks(
            partial(columns, 120, 600), chunks=((12000,), (120,) * 100), meta=np.empty((0, 0))
        )
        wait(A := A.persist())
        fetching(
            "12000 x 12000 with singular values about 1/i, in 100 blocks", A, 30, 60, range(1, 7)
        )
        against_svd_compressed(A)
        wait(A := da.from_array(datasets.arcene(), (-1, 12)).persist())
        fetching("Arcene, 200 x 10000, in blocks of 12", A, 5, 10, (5, 10))

"""Dense CUR: time and memory against two products with A, and against SciPy and others."""

import time
from functools import partial

import jax
import numpy as np
from sklearn.utils.extmath import randomized_svd
from skmatter.feature_selection import CUR as SkmatterCUR

import gpucur
from benchmarks import datasets, references
from benchmarks.harness import chosen_backend, figure, host, peak_bytes, race, table

RANK = 100


def best_error(A, rank):
    return float(np.linalg.norm(1 / np.arange(rank + 1, A.shape[1] // 5 + 1)))


def against_peers(A, array):
    G, given = array(np.random.default_rng(0).standard_normal((RANK, len(A)))), array(A)
    methods = ("greedy", "lu", "deim", "maxvol", "qr")
    ours = {name: partial(gpucur.cur, given, RANK, method=name, rng=0) for name in methods}
    times, results = race(
        {"floor": lambda: (G @ given, G @ given)} | {name: ours[name] for name in methods[:2]}, 9
    )
    slow = {name: ours[name] for name in methods[2:]}
    for function in slow.values():
        function()
    slow["SciPy"] = partial(references.scipy_cur, A, RANK)
    slow["scikit-learn `randomized_svd`"] = partial(randomized_svd, A, RANK, random_state=0)
    more_times, more_results = race(slow, 1)
    times, results = times | more_times, results | more_results

    def error(result):
        if isinstance(result, gpucur.CUR):
            return float(result.error(given))
        left, middle, right = result
        middle = np.diag(middle) if middle.ndim == 1 else middle
        return float(np.linalg.norm(A - left @ middle @ right))

    errors = {
        name: error(f) / best_error(A, RANK) for name, f in results.items() if name != "floor"
    }
    with figure("dense", 1, 1) as (ax,):
        names = sorted(set(errors) - {"scikit-learn `randomized_svd`"}, key=times.get, reverse=True)
        colours = ["0.6" if name == "SciPy" else "tab:blue" for name in names]
        bars = ax.barh(names, [times[name] for name in names], color=colours)
        ax.bar_label(bars, [f"{times[n]:.2f} s, error {errors[n]:.2f}" for n in names], padding=4)
        ax.set(xlim=(0, 1.5 * times["SciPy"]), xlabel="seconds; error is over the SVD's")
        ax.set_title(f"CUR of {A.shape[0]} x {A.shape[1]} at rank {RANK}")
    table(
        f"Decay matrix, {A.shape}, rank {RANK}",
        ["method", "seconds", "over the floor", "speed-up over SciPy", "error over the best"],
        [
            [name, t, t / times["floor"]]
            + (["", ""] if name == "floor" else [times["SciPy"] / t, errors[name]])
            for name, t in times.items()
        ],
    )


def under_jit(A):
    rows = []
    for dtype, method in ((np.float64, "greedy"), (np.float64, "lu"), (np.float32, "greedy")):
        plain, key = A.astype(dtype), jax.random.key(0)
        array = jax.numpy.asarray(plain)

        def compiled(rank, method=method, array=array, key=key):
            start = time.perf_counter()
            function = jax.jit(lambda A, key: gpucur.cur(A, rank, method=method, rng=key))
            return function.lower(array, key).compile(), time.perf_counter() - start

        program, seconds = compiled(RANK)
        times, results = race(
            {
                "numpy": partial(gpucur.cur, plain, RANK, method=method, rng=0),
                "jit": lambda program=program, array=array, key=key: jax.block_until_ready(
                    program(array, key)
                ),
            }
        )
        error = float(results["jit"].error(array)) / best_error(A, RANK)
        ratio = times["jit"] / times["numpy"]
        rows.append(
            [method, dtype.__name__, times["jit"], ratio, error, seconds, compiled(4 * RANK)[1]]
        )
    header = ["method", "dtype", "seconds", "over NumPy", "error over the best"]
    table("Under jit", [*header, "compile, rank 100", "compile, rank 400"], rows)


def scaling(A, array):
    rows = []
    for matrix in map(array, (A, datasets.decay(10 * len(A)))):
        decompose = partial(gpucur.cur, matrix, RANK, rng=0)
        times, results = race({"cur": decompose}, 3)
        error = float(results["cur"].error(matrix)) / best_error(matrix, RANK)
        peak = peak_bytes(decompose)
        factors = sum(matrix.shape) * RANK * A.itemsize
        rows.append([len(matrix), times["cur"], error, round(peak / 1e6), peak / factors])
    table(
        "More rows",
        ["rows", "seconds", "error over the best", "extra host MB", "over C and R"],
        rows,
    )


def against_skmatter(array):
    A, rank = datasets.decay(2000, 1000), 50
    given = array(A)
    times, results = race(
        {
            "gpucur": lambda: host(gpucur.interpolative(given, rank, rng=0).indices),
            "skmatter": lambda: SkmatterCUR(n_to_select=rank).fit(A).selected_idx_,
        },
        2,
    )
    rows = []
    for name, columns in results.items():
        Q = np.linalg.qr(A[:, columns])[0]
        error = np.linalg.norm(A - Q @ (Q.T @ A)) / best_error(A, rank)
        rows.append([name, times[name], times[name] / times["gpucur"], error])
    table(
        f"Columns only, {A.shape}, rank {rank}",
        ["selector", "seconds", "over gpucur", "error over the best"],
        rows,
    )


if __name__ == "__main__":
    array = chosen_backend()
    A = datasets.decay()
    against_peers(A, array)
    under_jit(A)
    scaling(A, array)
    against_skmatter(array)

"""What a network's layers ask for: pruning, tall matrices at a high rank, and small batches."""

from functools import partial

import jax
import numpy as np

import gpucur
from benchmarks.harness import race, table


def pruning():
    rng = np.random.default_rng(0)
    inputs, first, W = (
        rng.standard_normal(s, "f") for s in ((8192, 768), (768, 3072), (3072, 768))
    )
    H = np.maximum(inputs / np.arange(1, 769, dtype="f") ** 0.5 @ first, 0)
    G, Y = H.T @ H, H @ W
    calls = {
        "`H.T @ H`": lambda: H.T @ H,
        "`nystrom(G, weight=W)`": lambda: gpucur.nystrom(G, 1536, weight=W),
        "`interpolative(H, weight=W)`": lambda: gpucur.interpolative(H, 1536, weight=W),
        "`interpolative(H, target=H @ W)`": lambda: gpucur.interpolative(H, 1536, target=Y),
        "`interpolative(H)`": lambda: gpucur.interpolative(H, 1536, rng=0),
    }
    times, results = race(calls, 7, warm=False)
    rows = []
    for name, seconds in times.items():
        f, errors = results[name], ["", ""]
        if hasattr(f, "indices"):
            E = H - H[:, f.indices] @ f.coefficients
            errors = [float(np.linalg.norm(e) / np.linalg.norm(x)) for e, x in ((E @ W, Y), (E, H))]
        rows.append([name, seconds, seconds / times["`H.T @ H`"], *errors])
    header = ["call", "seconds", "over `H.T @ H`", "relative error in `H @ W`", "in H"]
    table("Half of 3072 columns of 8192 rows, with 768 outputs, in float32", header, rows)


def small_batches():
    X, key = jax.random.normal(jax.random.key(0), (16, 512, 32), "float32"), jax.random.key(1)
    X = X / np.arange(1, 33, dtype="f")

    def error(method, X, key):
        return gpucur.nystrom(gpucur.KernelMatrix(X), 16, method=method, rng=key).trace_error.mean()

    methods = ("rpcholesky", "auto")
    times, errors = race({m: partial(jax.jit(partial(error, m)), X, key) for m in methods}, 21)
    rows = [
        [f"`{m}`", 1e3 * t, t / times[methods[0]], float(errors[m]) / 512] for m, t in times.items()
    ]
    header = ["method", "ms", "over `rpcholesky`", "relative trace error"]
    table("`nystrom` of 16 items of 512 points at rank 16, under `jit`", header, rows)


if __name__ == "__main__":
    pruning()
    small_batches()

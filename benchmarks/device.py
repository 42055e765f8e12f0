"""The main calls on one back end, against that device's own SVD and rate of matrix products."""

from functools import partial

import numpy as np

import gpucur
from benchmarks import datasets
from benchmarks.harness import chosen_backend, host, on_standin, race, table
from gpucur.backends import backend_of


def run(array, small):
    m, n, rank, points = (400, 200, 10, 1000) if small else (8000, 4000, 100, 100_000)
    A, rounds = array(datasets.decay(m, n).astype(np.float32)), 1 if small else 5
    X = array(np.random.default_rng(0).standard_normal((points, 8), np.float32))
    backend, K, y = backend_of(A), gpucur.KernelMatrix(X), backend_of(X).xp.sin(X[:, 0])

    def product():
        with backend.context():
            return A.mT @ A[:, : n // 2]

    calls = {
        "product": product,
        "`cur`": partial(gpucur.cur, A, rank, rng=0),
        '`cur`, `"lu"`': partial(gpucur.cur, A, rank, method="lu", rng=0),
        "`nystrom`": partial(gpucur.nystrom, K, 5 * rank, rng=0),
        "`regress`": partial(gpucur.regress, K, y, 5 * rank, shift=0.01, method="uniform", rng=0),
    }
    times, results = race(calls, rounds)
    seconds, svd = (
        part["svd"]
        for part in race(
            {"svd": partial(backend.xp.linalg.svd, A, full_matrices=False)}, min(rounds, 2)
        )
    )
    rate, best = m * n * n / times.pop("product"), np.linalg.norm(host(svd[1])[rank:])
    dense, kernel = 4 * m * n * rank / rate, points * (5 * rank) ** 2 / rate
    rows = [
        [
            name,
            times[name],
            times[name] / dense,
            seconds / times[name],
            f"{float(results[name].error(A)) / best:.2f} of the SVD's",
        ]
        for name in list(times)[:2]
    ]
    errors = (
        float(results["`nystrom`"].trace_error) / points,
        host(results["`regress`"].predict(X) - y).std(),
    )
    for name, error, kind in zip(
        list(times)[2:], errors, ("of the trace", "in the fit"), strict=True
    ):
        rows.append([name, times[name], times[name] / kernel, "", f"{error:.1e} {kind}"])
    header = [
        "call",
        "seconds",
        "over its products at the device's rate",
        "speed-up over the device's SVD",
        "error",
    ]
    table(f"{backend.name} on {A.device}, float32: {rate / 1e9:.0f} GFLOP/s", header, rows)


if __name__ == "__main__":
    array = chosen_backend()
    if on_standin():
        print(
            "There is no GPU. This runs small, on the stand-in: its times say nothing of a device."
        )
    run(array, on_standin())

"""The main calls on one back end, against that device's own SVD and rate of matrix products."""

from functools import partial

import numpy as np

import gpucur
from benchmarks import datasets
from benchmarks.harness import chosen_backend, host, on_standin, race, table
from gpucur.backends import backend_of

#: Rows, columns, rank and points. A CPU would take minutes for each SVD of the GPU's matrix.
SIZES = {
    "GPU": (8000, 4000, 100, 100_000),
    "CPU": (4000, 2000, 100, 50_000),
    "stand-in": (400, 200, 10, 1000),
}


def run(array, device):
    (m, n, rank, points), rounds = SIZES[device], 1 if device == "stand-in" else 5
    A = array(datasets.decay(m, n).astype(np.float32))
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
    svd = race({"": partial(backend.xp.linalg.svd, A, full_matrices=False)}, min(rounds, 2))
    seconds, best = svd[0][""], np.linalg.norm(host(svd[1][""][1])[rank:])
    rate = m * n * n / times["product"]
    dense, kernel = 4 * m * n * rank / rate, points * (5 * rank) ** 2 / rate
    rows = []
    for name in ("`cur`", '`cur`, `"lu"`'):
        error = f"{float(results[name].error(A)) / best:.2f} of the SVD's"
        rows.append([name, times[name], times[name] / dense, seconds / times[name], error])
    errors = {
        "`nystrom`": f"{float(results['`nystrom`'].trace_error) / points:.1e} of the trace",
        "`regress`": f"{host(results['`regress`'].predict(X) - y).std():.1e} in the fit",
    }
    rows += [[name, times[name], times[name] / kernel, "", errors[name]] for name in errors]
    header = ["over its products at the device's rate", "speed-up over the device's SVD", "error"]
    title = f"{backend.name} on {A.device}, {m} x {n} and {points} points in float32"
    table(f"{title}: {rate / 1e9:.0f} GFLOP/s", ["call", "seconds", *header], rows)


if __name__ == "__main__":
    array = chosen_backend()
    if on_standin():
        print("There is no GPU. This runs on the stand-in: its times say nothing of a device.")
        run(array, "stand-in")
    else:
        run(array, "GPU" if backend_of(array(np.zeros(1))).on_gpu else "CPU")

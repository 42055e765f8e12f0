"""The work of the main calls, counted on the real CuPy over the stand-in for a GPU."""

from functools import partial
from unittest import mock

import numpy as np

import gpucur
from benchmarks import datasets
from benchmarks.estimates import DEVICES, work_of
from benchmarks.harness import table
from gpucur.backends import Backend
from gpucur.models.tuning.groups import ROUGH, groups_of
from gpucur.models.tuning.likelihood import Likelihood
from gpucur.models.tuning.parameters import Limits, Space
from gpucur.models.tuning.sample import Sample
from tests.cupy import standin


def counts():
    """In float32. The matrices are 4000 x 2000."""
    standin.install()
    import cupy

    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((size, 800)))[0] for size in (4000, 2000))
    slow, fast = (
        cupy.asarray((U * s) @ V.T, "f4") for s in (1 / np.arange(1, 801), 0.93 ** np.arange(800))
    )
    for name, A in (("1 / i", slow), ("0.93^i", fast)):
        yield (
            f"default `cur`, rank 100, singular values {name}",
            standin.counted(partial(gpucur.cur, A, 100, rng=0)),
        )
    yield (
        "`interpolative`, to a tolerance that needs rank 99",
        standin.counted(lambda: gpucur.interpolative(fast, tol=2e-3, rng=0)),
    )
    K = gpucur.KernelMatrix(cupy.asarray(rng.normal(size=(100_000, 16)) / np.arange(1, 17), "f4"))
    yield (
        "default `nystrom`, 100000 points, rank 500",
        standin.counted(lambda: gpucur.nystrom(K, 500, rng=0)),
    )
    yield "one evaluation in `tune`, with slopes", standin.counted(one_evaluation(K.X[:2000], rng))
    yield from larger_counts(slow, rng)


def one_evaluation(X, rng):
    K = gpucur.KernelMatrix(X, kernel="matern")
    sample = Sample.of(K, np.sin(X[:, :1].get(), dtype=float), np.ones(len(X)), rng)
    space = Space.of(sample.K.bound, sample, Limits())
    likelihood = Likelihood(sample, space, groups_of(sample, space.guess, ROUGH, rng))
    return partial(likelihood, space.start, slopes=True)


def larger_counts(A, rng):
    """The million points, and the blocks with them, are scaled down."""
    import cupy

    batch, X = (
        cupy.asarray(rng.normal(size=shape), "f4") for shape in ((8, 120, 40), (10**6 // 64, 16))
    )
    yield "default `cur`, rank 200", standin.counted(lambda: gpucur.cur(A, 200, rng=0))
    yield (
        '`cur(method="lu")`, rank 200',
        standin.counted(lambda: gpucur.cur(A, 200, method="lu", rng=0)),
    )
    yield "`linalg.svd` of a batch of 120 x 40", standin.counted(lambda: gpucur.linalg.svd(batch))
    K = gpucur.KernelMatrix(X)
    with mock.patch.object(Backend, "block_entries", 2**24 // 64):
        found = standin.counted(lambda: gpucur.nystrom(K, 1000, rng=0))
    yield "default `nystrom`, a million points, rank 1000", found
    K = gpucur.KernelMatrix(X[: 10**6 // 512])

    def fit(neighbors):
        options = {"indices": range(200), "shift": 0.1, "neighbors": neighbors}
        return np.array(standin.counted(lambda: gpucur.regress(K, K.X[:, 0], **options)))

    with mock.patch.object(Backend, "block_entries", 2**24 // 512):
        found = fit(30) - fit(0)
    yield "what 30 neighbours add to `regress`, a million points", found.tolist()


def full_size():
    """Each call in float32, and the operations and bytes that no method could do without."""
    import cupy

    A, rng = cupy.asarray(datasets.decay(), "f4"), np.random.default_rng(0)
    X = cupy.asarray(rng.normal(size=(100_000, 16)) / np.arange(1, 17), "f4")
    K, small = gpucur.KernelMatrix(X), gpucur.KernelMatrix(X[:20_000])
    y, n, entry, options = cupy.sin(3 * X[:, 0]), len(X), 3 * 16 + 20, {"shift": 0.1, "rng": 0}
    G, W = A[:, :2048].T @ A[:, :2048], A[:2048, :512]
    two_products = 400 * A.size, 2 * A.nbytes
    yield "`cur`, 8000 x 4000, rank 100", lambda: gpucur.cur(A, 100, rng=0), two_products
    yield "`interpolative`, the same", lambda: gpucur.interpolative(A, 100, rng=0), two_products
    yield (
        "`nystrom`, 100000 points, rank 500",
        lambda: gpucur.nystrom(K, 500, rng=0),
        (n * 500 * (500 + entry), n * 500 * 4),
    )
    yield (
        "`regress`, the same",
        lambda: gpucur.regress(K, y, 500, **options),
        (n * 500 * (1000 + entry), X.nbytes),
    )
    yield (
        "`regress`, 20000 points, rank 200, 30 neighbours",
        lambda: gpucur.regress(small, y[:20_000], 200, neighbors=30, **options),
        (20_000 * (10_000 * 3 * 16 + 200 * (400 + 30**2)), 20_000 * 200 * 4),
    )
    yield "`K @ x`, 20000 points", lambda: small @ y[:20_000], (20_000**2 * entry, 0)
    yield (
        "`nystrom(weight=)`, 1024 of 2048",
        lambda: gpucur.nystrom(G, 1024, weight=W),
        (2048**3, G.nbytes),
    )
    operator = gpucur.Operator(lambda x: G @ x, like=G[0])
    yield (
        "`nystrom` of an `Operator` of 2048, rank 100",
        lambda: gpucur.nystrom(operator, 100, rng=0),
        (200 * G.size, 100 * G.nbytes),
    )


def estimates():
    for name, function, floor in full_size():
        work = work_of(function)
        row = [name, work.launches, work.total(0) / 1e9, work.total(1) / 1e9]
        for device in DEVICES.values():
            terms = work.terms(device)
            total, largest = sum(terms.values()), max(terms, key=terms.get)
            row += [1e3 * total, 1e3 * device.seconds(*floor)]
            row.append(f"{largest}, {terms[largest] / total:.0%}")
        yield row


if __name__ == "__main__":
    table("CuPy", ["call", "launches", "waits"], [[name, *found] for name, found in counts()])
    header = ["call", "launches", "GFLOP", "GB"]
    for name in DEVICES:
        header += [f"{name}, ms", "floor, ms", "largest term"]
    table("Estimated, and not measured", header, list(estimates()))

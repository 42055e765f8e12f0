"""The calls, their data in float32, and checks of their results by NumPy."""

import functools
import importlib.util
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

import gpucur
from benchmarks.harness import host
from gpucur import KernelMatrix
from gpucur.backends import backend_of

#: The matrix's rows, the rank, the points, and the items of a batch.
SIZES = {
    "large": (8000, 100, 100_000, 256),
    "medium": (4000, 100, 25_000, 256),
    "small": (300, 10, 1500, 4),
}
FEATURES, NOISE = 16, 0.01
#: The operations for one entry of a kernel.
ENTRY = 3 * FEATURES + 20


class Call(NamedTuple):
    function: Callable
    #: On the host. The function gets them on the device.
    arrays: tuple
    #: Of the result; what that means; and the most that is right.
    error: Callable
    meaning: str = ""
    allowed: float = np.inf
    #: The operations and bytes that no method could do without.
    floor: tuple = (0, 0)
    #: A name, and another library's way to do the same.
    peer: tuple | None = None
    can_jit: bool = True


class Data:
    def __init__(self, library, size):
        self.library = library
        self.rows, self.rank, self.points, self.items = SIZES[size]
        self.values = 1 / np.arange(1, self.rows // 10 + 1)
        self.best = np.linalg.norm(self.values[self.rank :])
        rng = np.random.default_rng(0)
        self.X = np.float32(rng.normal(size=(self.points, FEATURES)) / np.arange(1, FEATURES + 1))
        self.truth = np.sin(2 * self.X[:, 0]) + self.X[:, 1]
        self.y = np.float32(self.truth + NOISE**0.5 * rng.normal(size=self.points))
        self.batch = np.float32(rng.normal(size=(self.items, 128, 64)) * 0.9 ** np.arange(64))

    @functools.cached_property
    def A(self):
        rng, sizes = np.random.default_rng(1), (self.rows, self.rows // 2)
        U, V = (np.linalg.qr(rng.normal(size=(n, len(self.values))))[0] for n in sizes)
        return np.float32(U * self.values) @ np.float32(V.T)

    @property
    def two_products(self):
        return 4 * self.rank * self.A.size, 2 * self.A.nbytes

    def over_the_best(self, approximation):
        return np.linalg.norm(approximation - self.A) / self.best


def kernel_of(X):
    return KernelMatrix(X, length_scale=1.0)


def exact_kernel(P, Q):
    return np.exp(-cdist(P, Q, "sqeuclidean") / 2)


def relative(found, right):
    return np.linalg.norm(host(found) - right) / np.linalg.norm(right)


def cur_by_rank(data):
    def svd_error(factors):
        U, s, V = map(host, factors)
        return data.over_the_best((U * s)[:, : data.rank] @ V.T[: data.rank])

    peer = None
    if data.library == "torch":
        function = functools.partial(sys.modules["torch"].svd_lowrank, q=data.rank + 10)
        peer = "`torch.svd_lowrank`", Call(function, (data.A,), svd_error)
    return Call(
        lambda A: gpucur.cur(A, data.rank, rng=0),
        (data.A,),
        lambda f: data.over_the_best(host(f.to_dense())),
        "over the SVD's",
        2.0,
        data.two_products,
        peer,
    )


def cur_by_tolerance(data):
    tol = float(1.8 * data.best / np.linalg.norm(data.values))
    return Call(
        lambda A: gpucur.cur(A, 2 * data.rank, tol=tol, rng=0),
        (data.A,),
        lambda f: relative(f.to_dense(), data.A) / tol,
        "over the tolerance",
        1.0,
        data.two_products,
    )


def pivoted_qr(data):
    def error(factors):
        Q, R, order = map(host, factors)
        return data.over_the_best(Q @ R[:, np.argsort(order)])

    def function(A):
        return gpucur.linalg.pivoted_qr(A, data.rank, rng=0)

    return Call(function, (data.A,), error, "over the SVD's", 2.0, data.two_products)


def nystrom(data):
    rank, some = 5 * data.rank, data.X[:1000]

    def error(factor):
        F = host(factor[:1000, :])
        return relative(F @ F.T, exact_kernel(some, some))

    def by_gpytorch(X):
        import gpytorch

        kernel = gpytorch.kernels.RBFKernel().to(X.device).requires_grad_(False)
        kernel.lengthscale = 1.0
        return kernel(X).pivoted_cholesky(rank, error_tol=0.0)

    has_peer = data.library == "torch" and importlib.util.find_spec("gpytorch")
    return Call(
        lambda X: gpucur.nystrom(kernel_of(X), rank, rng=0).factor,
        (data.X,),
        error,
        "of a block",
        0.05 if rank < 100 else 0.005,
        (data.points * rank * (rank + ENTRY), 4 * data.points * rank),
        ("GPyTorch's pivoted Cholesky", Call(by_gpytorch, (data.X,), error)) if has_peer else None,
    )


def regress(data):
    n, rank = data.points // 5, 2 * data.rank

    def function(X, y, new):
        K = KernelMatrix(X, length_scale=2.0)
        return gpucur.regress(K, y, rank, shift=NOISE, neighbors=30, rng=0).predict(new)

    return Call(
        function,
        (data.X[:n], data.y[:n], data.X[-200:]),
        lambda mean: relative(mean, data.truth[-200:]),
        "at new points",
        0.25 if n < 1000 else 0.08,
        (n * (n / 2 * 3 * FEATURES + rank * (2 * rank + 30**2)), 4 * n * rank),
    )


def tune(data):
    """Its floor is that of ten evaluations, each of which inverts groups of 100 points."""
    n = data.points // 5
    return Call(
        lambda X, y: gpucur.tune(KernelMatrix(X, kernel="matern"), y, rng=0),
        (data.X[:n, :4], data.y[:n]),
        lambda tuned: abs(tuned.shift / NOISE - 1),
        "in the noise",
        0.3,
        (10 * n * 100 * (100 + 2 * ENTRY), 0),
        can_jit=False,
    )


def product(data):
    X, x = data.X[: data.points // 5], data.y[: data.points // 5]
    return Call(
        lambda X, x: kernel_of(X) @ x,
        (X, x),
        lambda found: relative(found[:200], exact_kernel(X[:200], X) @ x),
        "relative",
        1e-4,
        (len(X) ** 2 * ENTRY, 0),
    )


def batched(name, data):
    def error(factors):
        first, *values, last = map(host, factors)
        rebuilt = (first * values[0][:, None] if values else first) @ last
        return max(relative(rebuilt, data.batch), abs(first.mT @ first - np.eye(64)).max())

    def native(X):
        options = {"full_matrices": False} if name == "svd" else {}
        return tuple(getattr(backend_of(X).xp.linalg, name)(X, **options))

    floor = 4 * 64 * data.batch.size, 2 * data.batch.nbytes
    peer = "the library's own", Call(native, (data.batch,), error)
    function = getattr(gpucur.linalg, name)
    return Call(function, (data.batch,), error, "or loss of orthogonality", 1e-4, floor, peer)


def gradient(data):
    """Of a likelihood, in the length scale. Without automatic derivatives, of a kernel's sum."""
    n, rank = data.points // 5, data.rank
    X, y, is_automatic = data.X[:n], data.y[:n], data.library in ("jax", "torch")

    def loss(scale, X, y):
        if not is_automatic:
            return gpucur.kernels.RBF(scale)(X, X[:rank]).sum()
        K = KernelMatrix(X, length_scale=scale)
        return gpucur.regress(K, y, shift=0.1, indices=range(rank)).log_likelihood()

    def function(scale, X, y):
        if data.library == "jax":
            return sys.modules["jax"].grad(loss)(scale, X, y)
        if data.library == "torch":
            return sys.modules["torch"].autograd.grad(loss(scale.requires_grad_(), X, y), scale)[0]
        ones = backend_of(X).zeros((n, rank), X.dtype) + 1
        return gpucur.kernels.RBF(scale).gradient(ones, X, X[:rank])["length_scale"]

    def error(slope):
        ahead, behind = (loss(1 + step, np.float64(X), np.float64(y)) for step in (1e-5, -1e-5))
        return relative(slope, (ahead - behind) / 2e-5)

    floor = 3 * n * rank * (ENTRY + 2 * rank * is_automatic), 0
    return Call(function, (np.ones((), "f4"), X, y), error, "against differences", 0.02, floor)


CASES = {
    "`cur` by rank": cur_by_rank,
    "`nystrom`": nystrom,
    "`K @ x`": product,
    "`regress` with neighbours": regress,
    "`cur` by tolerance": cur_by_tolerance,
    "`pivoted_qr`": pivoted_qr,
    "batched `qr`": functools.partial(batched, "qr"),
    "batched `svd`": functools.partial(batched, "svd"),
    "a gradient": gradient,
    "`tune`": tune,
}

"""A gradient step of a sparse Gaussian process under `jit`, against one written by hand."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.linalg import solve_triangular

import gpucur
from benchmarks import datasets
from benchmarks.harness import race, table

N, RANK = 4000, 128


def rbf(P, Q):
    return jnp.exp(P @ Q.T - (P**2).sum(1)[:, None] / 2 - (Q**2).sum(1) / 2)


def by_hand(parameters, X, y, key, new=None):
    """Uniform landmarks, two Cholesky factorisations, and Titsias's bound; or the prediction."""
    scales, amplitude, noise = jnp.exp(parameters[:-2]), *jnp.exp(parameters[-2:])
    Z, identity = X[:RANK] / scales, jnp.eye(RANK)
    L = jnp.linalg.cholesky(amplitude * (rbf(Z, Z) + 1e-4 * identity))
    A = solve_triangular(L, amplitude * rbf(Z, X / scales), lower=True) / jnp.sqrt(noise)
    gram = A @ A.T
    M = jnp.linalg.cholesky(identity + gram)
    c = solve_triangular(M, A @ y, lower=True) / jnp.sqrt(noise)
    if new is not None:
        weights = solve_triangular(L.T, solve_triangular(M.T, c))
        return amplitude * rbf(new / scales, Z) @ weights
    fit = len(y) * (jnp.log(2 * jnp.pi * noise) + amplitude / noise) + y @ y / noise - c @ c
    return (fit - jnp.trace(gram)) / 2 + jnp.log(jnp.diagonal(M)).sum()


def ours(parameters, X, y, key, new=None, method=None):
    scales, amplitude, noise = jnp.exp(parameters[:-2]), *jnp.exp(parameters[-2:])
    given = {"landmarks": {"landmarks": X[:RANK]}, "indices": {"indices": np.arange(RANK)}}
    options = given.get(method, {"rank": RANK, "method": method, "rng": key})
    K = amplitude * gpucur.KernelMatrix(X, length_scale=scales)
    model = gpucur.regress(K, y, shift=noise, **options)
    return -model.log_likelihood() if new is None else model.predict(new)


def afresh(function):
    return lambda: (jax.clear_caches(), function())[1]


def compile_seconds(functions, *arguments):
    """With tracing, and with nothing cached."""

    def build(function):
        jax.jit(function).lower(*arguments).compile()

    return race({name: afresh(partial(build, f)) for name, f in functions.items()}, 3, False)[0]


def training_steps():
    points, target = datasets.casp()
    order = np.random.default_rng(0).permutation(len(points))
    points, target = points[order, :8], (target[order] - target.mean()) / target.std()
    X, y, new, truth = (
        jnp.asarray(v[part], jnp.float32)
        for part in (slice(N), slice(N, 2 * N))
        for v in (points, target)
    )
    start, key = jnp.zeros(10), jax.random.key(0)
    methods = ("landmarks", "indices", "rpcholesky", "greedy_cholesky", "auto")
    losses = {"by hand": by_hand} | {
        f"`{method}`": partial(ours, method=method) for method in methods
    }
    gradients = {name: jax.grad(loss) for name, loss in losses.items()}
    compiling = compile_seconds(gradients, start, X, y, key)
    programs = {name: jax.jit(gradient) for name, gradient in gradients.items()}
    times, _ = race({name: partial(p, start, X, y, key) for name, p in programs.items()}, 41)
    rows = []
    for name, program in programs.items():
        seconds = compiling[name]
        adam, parameters = optax.adam(0.05), start
        state = adam.init(parameters)
        for step in range(150):
            change, state = adam.update(program(parameters, X, y, jax.random.key(step)), state)
            parameters += change
        final = jax.jit(losses[name])
        bound = -final(parameters, X, y, key) / N
        error = (final(parameters, X, y, key, new) - truth).std()
        ratios = times[name] / times["by hand"], seconds / compiling["by hand"]
        rows.append(
            [name, 1e3 * times[name], ratios[0], seconds, ratios[1], f"{bound:.3f}", f"{error:.3f}"]
        )
    header = [
        "landmarks",
        "ms",
        "over by hand",
        "compile, s",
        "over by hand",
        "bound a point",
        "test error",
    ]
    table(f"CASP, {N} x 8 in float32, rank {RANK}; then 150 steps of Adam", header, rows)


def cur_by_hand(A, key):
    """A sketch, two LU factorisations and two QRs."""
    columns = jax.lax.linalg.lu((jax.random.normal(key, (50, len(A)), A.dtype) @ A).T)[2][:50]
    rows = jax.lax.linalg.lu(A[:, columns])[2][:50]
    left, right = jnp.linalg.qr(A[:, columns])[0], jnp.linalg.qr(A[rows].T)[0]
    return columns, rows, left, left.T @ A @ right, right


def by_sweep(A, key, balance=True):
    return gpucur.interpolative(A, 50, method="sweep", balance=balance, rng=key)


def compile_times():
    key = jax.random.key(0)
    A = jax.random.normal(key, (2000, 1000), jnp.float32)
    calls = {
        "a CUR by hand": cur_by_hand,
        "`cur`": lambda A, key: gpucur.cur(A, 50, rng=key),
        "`cur(balance=False)`": lambda A, key: gpucur.cur(A, 50, balance=False, rng=key),
        "`interpolative` with `tol`": lambda A, key: gpucur.interpolative(A, 50, tol=1e-3, rng=key),
        '`interpolative` by `"sweep"`': by_sweep,
        "the same, `balance=False`": partial(by_sweep, balance=False),
        "`nystrom`": lambda A, key: gpucur.nystrom(gpucur.KernelMatrix(A[:, :8]), 50, rng=key),
    }
    jitted = compile_seconds(calls, A, key)
    yardstick, _ = jitted["a CUR by hand"], calls.pop("a CUR by hand")
    eager = race({name: afresh(partial(call, A, key)) for name, call in calls.items()}, 3, False)[0]
    rows = [["a CUR by hand", "", "", yardstick, 1.0]]
    rows += [
        [name, t, t / yardstick, jitted[name], jitted[name] / yardstick]
        for name, t in eager.items()
    ]
    header = ["call", "first eager call", "over by hand", "under `jit`", "over by hand"]
    table("Compile times of the defaults, in seconds", header, rows)


if __name__ == "__main__":
    training_steps()
    compile_times()

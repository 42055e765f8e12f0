"""Checks of sharding, each run by name in a process that has four host devices."""

import contextlib
import math
import re
import sys

import jax
import numpy as np

import gpucur
from gpucur.backends.jax import JaxBackend
from gpucur.kernel_matrices import landmarks

SPLIT = jax.P("d")
EXPLICIT = jax.make_mesh((jax.device_count(),), ("d",))
AUTOMATIC = jax.sharding.Mesh(np.array(jax.devices()), "d")
BATCH = np.random.default_rng(0).normal(size=(8, 64, 3)).astype("f")
POINTS = np.random.default_rng(0).normal(size=(80_000, 3)).astype("f")


def kernel(X):
    return gpucur.KernelMatrix(X, length_scale=2.0)


def fit(X, **options):
    return gpucur.regress(kernel(X), X[..., 0], shift=0.1, rng=0, **options).predict(X)


def largest_moved(program, kinds="all-gather|all-to-all|collective-permute"):
    """The entries in the largest array that one of these collectives gives."""
    results = re.findall(rf"= (.*?) (?:{kinds})\(", program.as_text())
    shapes = re.findall(r"\[([\d,]+)\]", " ".join(results))
    return max((math.prod(map(int, shape.split(","))) for shape in shapes), default=0)


def compared(call, X, mesh):
    """The program for a sharded X. Its result is one device's, and is sharded too."""
    sharded, right = jax.device_put(X, jax.NamedSharding(mesh, SPLIT)), jax.jit(call)(X)
    with jax.set_mesh(mesh) if mesh is EXPLICIT else contextlib.nullcontext():
        program = jax.jit(call).lower(sharded).compile()
        found = program(sharded)
    np.testing.assert_allclose(found, right, atol=2e-3)
    assert found.sharding.spec[0] == "d"
    return program


def under_shard_map():
    for call in (
        lambda X: fit(X, rank=6, neighbors=3, exact=True),
        lambda X: jax.grad(lambda X: fit(X, indices=range(6)).sum())(X),
        jax.vmap(lambda X: gpucur.nystrom(gpucur.KernelMatrix(X), 5, rng=0).trace_error),
        lambda X: gpucur.cur(X, 3, rng=0).to_dense(),
        lambda X: gpucur.interpolative(X, 3, method="lu", rng=0).to_dense(),
    ):
        mapped = jax.shard_map(call, mesh=AUTOMATIC, in_specs=SPLIT, out_specs=SPLIT)
        program, alone = jax.jit(mapped).lower(BATCH[:4]).compile(), jax.jit(call)
        assert not largest_moved(program)
        apart = np.concatenate([alone(x) for x in np.split(BATCH[:4], 4)])
        np.testing.assert_allclose(program(BATCH[:4]), apart, atol=2e-3)


def batches():
    for call, mesh in (
        (jax.vmap(lambda X: gpucur.cur(X, 2, method="lu", rng=0).to_dense()), EXPLICIT),
        (lambda X: fit(X, indices=range(12)), EXPLICIT),
        (jax.vmap(lambda X: gpucur.nystrom(kernel(X), 5, rng=0).factor), AUTOMATIC),
    ):
        assert not largest_moved(compared(call, BATCH, mesh))


def points():
    """Each device's points fill several blocks. The largest sample is of 4096 points."""
    JaxBackend.block_entries, landmarks._ONE_BLOCK_ENTRIES, landmarks._BLOCK_ENTRIES = 2**14, 0, 0
    for call, mesh in (
        (lambda X: gpucur.nystrom(kernel(X), 8, rng=0).factor, EXPLICIT),
        (lambda X: fit(X, rank=6), AUTOMATIC),
    ):
        program = compared(call, POINTS, mesh)
        assert 0 < largest_moved(program) <= 4 * 4096
        assert largest_moved(program, "all-reduce") <= 3 * 4096


def models_on_points():
    JaxBackend.block_entries = 2**10

    def call(X):
        K = kernel(X)
        model = gpucur.regress(K, X[:, 0], indices=range(6), shift=0.1, neighbors=4)
        return model.predict(X) + K @ X[:, 1] / len(X)

    compared(call, POINTS[:2400], AUTOMATIC)


if __name__ == "__main__":
    assert jax.device_count() == 4
    globals()[sys.argv[1]]()

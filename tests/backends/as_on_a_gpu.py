"""JAX's branches for a GPU, on two host devices. Each part needs a process of its own."""

import math
import re
import sys

import jax
import numpy as np

import gpucur
from gpucur import KernelMatrix
from gpucur.backends.jax import BACKEND, JaxBackend

RNG = np.random.default_rng(0)


def factor(X):
    return gpucur.nystrom(KernelMatrix(X, length_scale=1.0), 6, rng=0).factor


def likelihood(scale, X, y):
    K = KernelMatrix(X, kernel="matern", length_scale=scale)
    return gpucur.regress(K, y, shift=0.1, indices=range(9), neighbors=5).log_likelihood()


def verbs():
    """Against NumPy."""
    A = RNG.normal(size=(2, 700, 60)) * 0.7 ** np.arange(60) @ RNG.normal(size=(60, 90))
    X, y = RNG.normal(size=(700, 3)), RNG.normal(size=700)
    calls = [
        (lambda A: gpucur.cur(A, 12, rng=0).error(A), A, 0.3),
        (lambda A: gpucur.interpolative(A, 30, tol=1e-2, rng=0).effective_rank, A[0], 0.2),
        (lambda X: gpucur.nystrom(KernelMatrix(X), 20, rng=0).trace_error, X, 0.2),
        (lambda X: KernelMatrix(X, kernel="laplacian") @ X[:, 0] ** 2, X, 1e-4),
    ]
    for call, given, tolerance in calls:
        np.testing.assert_allclose(jax.jit(call)(given), call(given), tolerance)
    value, slope = jax.jit(jax.value_and_grad(likelihood))(1.0, X, y)
    ahead, behind = (likelihood(1 + step, X, y) for step in (1e-5, -1e-5))
    np.testing.assert_allclose([value, slope], [ahead, (ahead - behind) / 2e-5], 1e-2)


def search():
    """The largest values, ties and padding included; and no sort of all the points."""
    values = np.round(RNG.normal(size=(5, 1003)), 1).astype("f4")
    values[0, 3:], values[1, -1] = -np.inf, 9
    right = np.argsort(-values, stable=True)[:, :7]
    np.testing.assert_array_equal(BACKEND.largest(jax.numpy.asarray(values), 7), right)
    X, y = (jax.ShapeDtypeStruct(shape, "f4") for shape in ((5000, 3), (5000,)))
    widths = re.findall(r"top_k\(.*?x(\d+)xf32>", jax.jit(likelihood).lower(1.0, X, y).as_text())
    assert 0 < max(map(int, widths)) < 200, widths


def export_and_sharding():
    X = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 64, 2"), "f4")
    jax.export.export(jax.jit(factor), platforms=["cuda"])(X)
    place = jax.NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), "d"), jax.P("d"))
    for shape, most in (((4000, 2), 8000), ((4, 64, 2), 0)):
        program = jax.jit(factor).lower(jax.ShapeDtypeStruct(shape, "f4", sharding=place)).compile()
        gathered = " ".join(re.findall(r"= (.*?) all-gather\(", program.as_text()))
        for sizes in re.findall(r"\[([\d,]+)\]", gathered):
            assert math.prod(map(int, sizes.split(","))) <= most, sizes


if __name__ == "__main__":
    JaxBackend.on_gpu = True
    JaxBackend.memory = lambda _: 40 * 2**30
    globals()[sys.argv[1]]()

"""Gauss-Newton steps for a small Flax network, with conjugate gradients that Nystrom speeds up.

Each step solves with a matrix that has a row for each parameter. It is never formed.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.sparse.linalg import LinearOperator, cg
from sklearn.datasets import load_digits

import gpucur

NET, DAMPING, RANK = nn.Sequential([nn.Dense(64), nn.tanh, nn.Dense(10)]), 1e-3, 200
digits = load_digits()
X, Y = jnp.asarray(digits.data[:500] / 16, "float32"), np.eye(10, dtype="f")[digits.target[:500]]


def loss(parameters):
    return jnp.sum((NET.apply(parameters, X) - Y) ** 2) / (2 * len(X))


@jax.jit
def curvature(parameters, v):
    """The Gauss-Newton matrix times v. Like the result, v is a tree in the parameters' shape."""
    _, forward = jax.linearize(lambda parameters: NET.apply(parameters, X), parameters)
    return jax.linear_transpose(forward, parameters)(forward(v) / len(X))[0]


@jax.jit
def preconditioner(parameters, key):
    A = gpucur.Operator(lambda v: curvature(parameters, v), like=parameters)
    return gpucur.nystrom(A, RANK, rng=key).preconditioner(DAMPING)


def solve(parameters, M):
    """SciPy's solver counts its steps. JAX's takes the same M, and works on the trees directly."""
    gradient, as_tree = ravel_pytree(jax.jit(jax.grad(loss))(parameters))
    product = jax.jit(lambda v: ravel_pytree(curvature(parameters, as_tree(v)))[0] + DAMPING * v)
    A, steps = LinearOperator((len(gradient),) * 2, product, dtype="f"), []
    return as_tree(cg(A, gradient, M=M, rtol=1e-4, callback=steps.append)[0]), len(steps)


if __name__ == "__main__":
    parameters = NET.init(jax.random.key(0), X)
    for step in range(2):
        _, plain = solve(parameters, None)
        change, quick = solve(parameters, preconditioner(parameters, jax.random.key(step)))
        print(f"loss {loss(parameters):.3f}: {plain} steps, or {quick} with the preconditioner")
        assert 4 * quick <= plain
        parameters = jax.tree.map(lambda old, step: old - step / 2, parameters, change)
    print(f"loss {loss(parameters):.3f}")

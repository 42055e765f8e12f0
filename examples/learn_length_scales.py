"""Learn a kernel's length scales with JAX, with a Nystrom step inside the compiled loop.

The data are simulated: the target depends on the first two of four features.
"""

import jax
import jax.numpy as jnp

import gpucur


def loss(parameters, X, y, key):
    """The variational bound on a Gaussian process's negative log-likelihood (Titsias, 2009)."""
    scales, noise = jnp.exp(parameters[:-1]), jnp.exp(parameters[-1])
    f = gpucur.nystrom(gpucur.KernelMatrix(X, length_scale=scales), rank=48, rng=key)
    return (y @ f.solve(y, noise) + f.logdet(noise) + f.trace_error / noise) / (2 * len(y))


@jax.jit
def train(X, y, key):
    def step(parameters, key):
        value, gradient = jax.value_and_grad(loss)(parameters, X, y, key)
        return parameters - 0.1 * jnp.clip(gradient, -1, 1), value

    return jax.lax.scan(step, jnp.zeros(X.shape[1] + 1), jax.random.split(key, 150))


if __name__ == "__main__":
    points, noise, pivots = jax.random.split(jax.random.key(0), 3)
    X = jax.random.normal(points, (600, 4))
    y = jnp.sin(2 * X[:, 0]) + X[:, 1] / 2 + 0.1 * jax.random.normal(noise, (600,))
    parameters, losses = train(X, y, pivots)
    for step in (0, 10, 50, 149):
        print(f"step {step:3}: loss {losses[step]:7.3f}")
    print("length scales:", ", ".join(f"{scale:.1f}" for scale in jnp.exp(parameters[:-1])))
    assert losses[-1] < losses[0] - 1, "The loss should have fallen."

"""A sparse Gaussian process whose length scales, amplitude and noise are learned with Optax.

The data are the 442 diabetes patients of Efron and others (2004), which come with scikit-learn.
"""

import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_diabetes

import gpucur

RANK, STEPS = 32, 150
ADAM = optax.adam(0.05)


def fit(logs, X, y, key):
    K = jnp.exp(logs["amplitude"]) * gpucur.KernelMatrix(X, length_scale=jnp.exp(logs["scales"]))
    return gpucur.regress(K, y, RANK, shift=jnp.exp(logs["noise"]), method="rpcholesky", rng=key)


@jax.jit
def step(logs, state, X, y, key):
    """Each step draws its landmarks again, which Adam takes for noise in the gradient."""
    loss, gradient = jax.value_and_grad(lambda p: -fit(p, X, y, key).log_likelihood())(logs)
    change, state = ADAM.update(gradient, state)
    return optax.apply_updates(logs, change), state, loss / len(y)


if __name__ == "__main__":
    data = load_diabetes()
    X, y = (jnp.asarray((v - v.mean(0)) / v.std(0), jnp.float32) for v in (data.data, data.target))
    zero = jnp.zeros((), X.dtype)
    logs = {"scales": jnp.zeros(X.shape[1], X.dtype), "amplitude": zero, "noise": zero}
    state = ADAM.init(logs)
    for i, key in enumerate(jax.random.split(jax.random.key(0), STEPS)):
        logs, state, loss = step(logs, state, X[:350], y[:350], key)
        if i % 50 == 0:
            print(f"step {i:3}: loss {loss:.3f}")
    for name, scale in zip(data.feature_names, jnp.exp(logs["scales"]), strict=True):
        print(f"length scale of {name}: {scale:.1f}")
    predicted = jax.jit(lambda: fit(logs, X[:350], y[:350], key).predict(X[350:]))()
    error = jnp.sqrt(jnp.mean((predicted - y[350:]) ** 2))
    print(f"test error {error:.2f}; predicting the mean gives {y[350:].std():.2f}")
    assert error < 0.8, "The model should explain over a third of the variance."

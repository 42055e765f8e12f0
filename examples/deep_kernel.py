"""A deep kernel: a small network maps the points, and a Gaussian process works on its output.

The data are simulated: a step along a slanted line, which a stationary kernel fits poorly.
"""

import jax
import jax.numpy as jnp
import optax

import gpucur

STEPS, ADAM = 200, optax.adam(0.02)


def net(weights, X):
    return jnp.tanh(X @ weights["first"] + weights["bias"]) @ weights["last"]


def fit(weights, X, y):
    K, landmarks = (
        gpucur.KernelMatrix(net(weights, X), gamma=1.0),
        net(weights, weights["landmarks"]),
    )
    return gpucur.regress(K, y, shift=jnp.exp(weights["noise"]), landmarks=landmarks)


@jax.jit
def step(weights, state, X, y, X_test, y_test):
    def loss(weights):
        model = fit(weights, X, y)
        return -model.log_likelihood(), jnp.std(model.predict(net(weights, X_test)) - y_test)

    gradient, error = jax.grad(loss, has_aux=True)(weights)
    change, state = ADAM.update(gradient, state)
    return optax.apply_updates(weights, change), state, error


if __name__ == "__main__":
    keys = jax.random.split(jax.random.key(0), 4)
    X = jax.random.normal(keys[0], (900, 3), jnp.float32)
    truth = jnp.sign(X[:, 0] + X[:, 1])
    y = truth + 0.1 * jax.random.normal(keys[1], truth.shape, X.dtype)
    weights = {
        "first": jax.random.normal(keys[2], (3, 16), X.dtype) / 2,
        "bias": jnp.zeros(16, X.dtype),
        "last": jax.random.normal(keys[3], (16, 2), X.dtype) / 4,
        "noise": jnp.zeros((), X.dtype),
        "landmarks": X[:16],
    }
    state, errors = ADAM.init(weights), []
    for _ in range(STEPS):
        weights, state, error = step(weights, state, X[:600], y[:600], X[600:], truth[600:])
        errors.append(float(error))
    print(f"test error {errors[0]:.2f} before training, and {errors[-1]:.2f} after")
    assert errors[-1] < errors[0] / 2, "Training should halve the error."
